"""Templates with statistical errors of their own."""

import hist
import numpy as np
import pytest
from scipy import interpolate, special, stats

import batcore as bat

EDGES = np.linspace(0, 1, 16)
PEAK = np.diff(stats.norm.cdf(EDGES, 0.5, 0.1))
SLOPE = np.diff(stats.truncexpon.cdf(EDGES, 1))
TEMPLATES = {"s": np.array([2.0, 30, 60, 8]), "b": np.array([90.0, 60, 30, 20])}
COUNTS = np.array([85, 95, 100, 30])


def test_one_template_is_a_dirichlet_multinomial_whose_yield_has_the_error_of_a_count():
    template = TEMPLATES["b"] + 30
    fit = bat.TemplateFit({"b": template}, COUNTS, template_variances=True)
    shape = stats.dirichlet_multinomial.logpmf(COUNTS, template, COUNTS.sum())
    for total in (275, 310, 345):
        assert fit(b=total) == pytest.approx(shape + stats.poisson.logpmf(COUNTS.sum(), total), abs=0.05)


@pytest.mark.parametrize(("s", "b"), [(110, 200), (80, 220), (140, 190)])
def test_two_templates_match_the_integral_over_their_true_shapes(s, b):
    rng = np.random.default_rng(1)
    means = s * rng.dirichlet(TEMPLATES["s"], 100_000) + b * rng.dirichlet(TEMPLATES["b"], 100_000)
    exact = special.logsumexp(stats.poisson.logpmf(COUNTS, means).sum(axis=1)) - np.log(len(means))
    fit = bat.TemplateFit(TEMPLATES, COUNTS, template_variances=TEMPLATES)
    # The method is of second order. The integral is good to 0.01.
    assert fit(s=s, b=b) == pytest.approx(exact, abs=0.1)
    assert abs(bat.TemplateFit(TEMPLATES, COUNTS)(s=s, b=b) - exact) > 0.3


@pytest.mark.parametrize("variance", [0, 1e-40, 1e-12])
def test_small_errors_leave_the_poisson_likelihood(variance):
    fit = bat.TemplateFit(TEMPLATES, COUNTS, template_variances={"b": np.full(4, variance)})
    assert fit(s=100, b=180) == pytest.approx(bat.TemplateFit(TEMPLATES, COUNTS)(s=100, b=180), abs=1e-9)


def test_weights_count_as_effective_events_in_arrays_and_histograms():
    plain = bat.TemplateFit(TEMPLATES, COUNTS, template_variances=True)(s=100, b=180)
    filled = hist.Hist.new.Regular(4, 0, 4).Weight().fill(np.repeat(range(4), [90, 60, 30, 20]), weight=1e-3)
    for b, variances in [
        (filled, True),
        (filled, {"s": TEMPLATES["s"], "b": filled}),
        (7 * TEMPLATES["b"], {"s": TEMPLATES["s"], "b": 49 * TEMPLATES["b"]}),
    ]:
        fit = bat.TemplateFit(TEMPLATES | {"b": b}, COUNTS, template_variances=variances)
        assert fit(s=100, b=180) == pytest.approx(plain)
    weighted = bat.TemplateFit(TEMPLATES, 3 * COUNTS, variances=9 * COUNTS, template_variances=True)
    assert weighted(s=300, b=540) == pytest.approx(plain)


def test_no_yield_however_absurd_fits_better_and_empty_bins_add_nothing():
    fit = bat.TemplateFit(TEMPLATES, COUNTS, template_variances=True)
    sizes = 10.0 ** np.arange(-250, 100, 7)
    with np.errstate(divide="ignore"):
        assert max(fit(s=s, b=b) for s in sizes[::3] for b in sizes) < fit(s=110, b=200)
    assert fit(s=0, b=0) == fit(s=-500, b=100) == -np.inf
    padded = {name: [*shape, 0] for name, shape in TEMPLATES.items()}
    assert bat.TemplateFit(padded, [*COUNTS, 0], template_variances=True)(s=9, b=9) == pytest.approx(
        fit(s=9, b=9)
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"c": COUNTS}, r"template_variances\['c'\] is for no template"),
        ({"b": [1, 2]}, r"template_variances\['b'\] has length 2"),
        ({"b": [1, -2, 3, 4]}, r"template_variances\['b'\]\[1\] is -2"),
        ({"b": [1, np.nan, 3, 4]}, "finite"),
        (COUNTS, "must be a dict"),
        (True, r"templates\['b'\]\[0\] is 22.5.*as a dict"),
    ],
)
def test_bad_variances_are_named(given, message):
    with pytest.raises(bat.BatError, match=message):
        bat.TemplateFit(TEMPLATES | {"b": TEMPLATES["b"] / 4}, COUNTS, template_variances=given)


def covers(fit, truth):
    """Whether each yield's central 68 % interval holds the truth, from a grid of five widths to each side."""
    grids = [center + width * np.linspace(-5, 5, 11) for center, width in zip(truth, (32, 40), strict=True)]
    log_density = [[fit(s=s, b=b) for b in grids[1]] for s in grids[0]]
    fine = [np.linspace(grid[0], grid[-1], 200) for grid in grids]
    density = np.exp(interpolate.RectBivariateSpline(*grids, log_density)(*fine))
    below = np.array([density[:100].sum(), density[:, :100].sum()]) / density.sum()
    return np.abs(below - 0.5) < 0.34


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_intervals_cover_where_templates_hold_as_many_events_as_the_data(weighted):
    rng, means = np.random.default_rng(1), {"s": 250 * PEAK, "b": 750 * SLOPE}
    weights = np.linspace(0.5, 1.5, 15) if weighted else 1.0
    found = []
    for _ in range(1000):
        templates = {name: weights * rng.poisson(mean / weights) for name, mean in means.items()}
        variances = {name: weights * template for name, template in templates.items()}
        counts = rng.poisson(sum(means.values()))
        fits = [bat.TemplateFit(templates, counts, template_variances=given) for given in (variances, None)]
        found.append([covers(fit, (250, 750)) for fit in fits])
    with_errors, without = np.mean(found, axis=0)
    assert with_errors == pytest.approx([0.68, 0.68], abs=0.04)
    assert without[0] < 0.62
