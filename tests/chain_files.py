"""Small chains in the formats of other programs, from a unit Gaussian in two dimensions."""

import numpy as np

STAN_SETTINGS = """# stan_version_major = 2
# model = {model}
# method = {method} (Default)
#   sample
#     num_samples = {samples}
#     num_warmup = 7
#     save_warmup = {save_warmup}
#     thin = 2
"""


def rows(seed, size=600, weights=None, shift=0.0):
    """Weight, minus the log-posterior, a and b."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(size, 2))
    weights = rng.integers(1, 6, size) if weights is None else np.broadcast_to(weights, size)
    return np.column_stack([weights, 0.5 * np.sum(points**2, axis=1), points + shift])


def getdist(root, *tables, names="a \\alpha\nb b\n", ranges=None):
    root.with_suffix(".paramnames").write_text(names)
    if ranges:
        root.with_suffix(".ranges").write_text(ranges)
    for number, table in enumerate(tables, 1):
        np.savetxt(f"{root}_{number}.txt", table, fmt="%.7E")
    return root


def cobaya(root, *tables, settings="params:\n  a:\n    prior: {min: -9, max: 9}\n", temperature=1):
    root.with_suffix(".updated.yaml").write_text(settings)
    for number, table in enumerate(tables, 1):
        table = np.column_stack([table, np.ones(len(table)), 2 * table[:, 1]])
        table[:, 1] = (table[:, 1] + 1) / temperature
        header = "weight minuslogpost a b minuslogprior chi2"
        np.savetxt(f"{root}.{number}.txt", table, fmt="%.8g", header=header)
    return root


def stan(path, columns, *, warmup=0, marker=True, diverging=0, model="line", method="sample", samples=None):
    """The first `warmup` rows of the columns are those of the warm-up."""
    size = len(next(iter(columns.values())))
    lp = -0.5 * np.square(next(iter(columns.values())))
    table = np.column_stack([lp, np.arange(size) >= size - diverging, *columns.values()])
    lines = [",".join(f"{value:.6g}" for value in row) + "\n" for row in table]
    lines.insert(warmup, "# Adaptation terminated\n" * marker)
    settings = STAN_SETTINGS.format(
        model=model,
        method=method,
        samples=samples or 2 * (size - warmup),
        save_warmup=str(warmup > 0).lower(),
    )
    path.write_text(f"{settings}lp__,divergent__,{','.join(columns)}\n{''.join(lines)}")
    return path


def ensemble(path, walks, name="mcmc"):
    """emcee's layout for positions of shape (steps, walkers, dim), where no real run would make them."""
    import h5py

    with h5py.File(path, "a") as file:
        group = file.create_group(name)
        group["chain"], group["log_prob"] = walks, -0.5 * np.sum(walks**2, axis=2)
        group.attrs["iteration"] = len(walks)
    return path
