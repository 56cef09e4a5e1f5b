"""Which draws of a result can become a prior."""

import numpy as np

from batcore.errors import ConvergenceWarning, InputError, warn
from batcore.model.priors import Prior
from batcore.model.priors.earlier import Earlier
from batcore.model.priors.mapped import period_of
from batcore.results.record import Record, layout_of

# With fewer effective draws for each number, the fitted correlations are mostly noise. 100 is the least for any run.
ESS_FOR_EACH, LEAST_ESS = 20, 100
# Correlations with an eigenvalue below this are those of an exact relation, up to the rounding of a stored file.
_TIED = 1e-11


def next_prior(result: Record, names: tuple[str, ...]) -> Prior:
    """See `Result.as_prior`."""
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'as_prior takes one name or more, as in as_prior("a", "b"), but got {names!r}.')
    layout = layout_of(result)
    shapes = {name: layout.shapes.get(name, ()) for name in names}
    labels = [
        label
        for name in names
        for label in (layout.labels[layout.slices[name]] if name in layout.slices else [result[name].name])
    ]
    if len(set(labels)) < len(labels):
        raise InputError(f"as_prior was given a parameter twice, among {names}.")
    if len(set(shapes.values())) > 1:
        raise InputError(
            f"A tuple takes a prior apart into equal shapes, but these are {shapes}. "
            f"Name a vector's elements one by one, as in {max(labels, key=lambda label: label.count('['))!r}."
        )
    draws = np.stack([np.ravel(result[label].draws) for label in labels], axis=1).astype(float)
    _require_density(result, labels, draws)
    ess = min(float(np.nan_to_num(result[label].ess)) for label in labels)
    if ess < (needed := max(ESS_FOR_EACH * len(labels), LEAST_ESS)):
        raise InputError(
            f"A prior for {_listed(names)} needs {needed:,} effective draws, but there are {ess:.0f}. "
            "Sample for longer."
        )
    if not result.converged:
        warn(
            f"This prior comes from a run that has not converged. {' '.join(result.problems)}",
            ConvergenceWarning,
        )
    shape = (len(names),) * (len(names) > 1) + shapes[names[0]]
    lower, upper = np.array([result.bounds.get(label, (-np.inf, np.inf)) for label in labels], dtype=float).T
    return Earlier(names, draws.reshape(-1, *shape), lower.reshape(shape), upper.reshape(shape), ess)


def _require_density(result: Record, labels: list[str], draws: np.ndarray) -> None:
    """Refuse what has no smooth density in a box."""
    elements, joint = layout_of(result).elements, dict[str, str]()
    for label, column in zip(labels, draws.T, strict=True):
        prior = result.priors.get(elements[label][0])
        if period_of(prior):
            raise InputError(
                f"as_prior cannot keep the circle of {label!r}, which is periodic. Leave it out."
            )
        if not np.ptp(column) or (np.all(column == np.round(column)) and np.abs(column).max() < 2**40):
            raise InputError(
                f"{label!r} is constant or takes whole numbers, so it has no density. Leave it out."
            )
        # A file keeps only the text of such a prior. That of one name in a tuple ends with an index.
        whole = repr(prior).rpartition(")")[0]
        if whole.startswith(("Dirichlet(", "Ordered(")):
            key = whole if repr(prior).endswith("]") else elements[label][0]
            if joint.setdefault(key, label) != label:
                raise InputError(
                    f"as_prior cannot keep the condition that {whole}) sets between {joint[key]!r} and {label!r}. "
                    "Take one of them, or derive ratios or gaps that are free of it."
                )
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(draws.T)))
    if sizes[0] < _TIED:
        tied = [label for label, weight in zip(labels, axes[:, 0], strict=True) if abs(weight) > 1e-3]
        raise InputError(f"{_listed(tied)} fix each other, so they have no joint density. Leave one out.")


def _listed(names: tuple[str, ...] | list[str]) -> str:
    return ", ".join(map(repr, names))
