"""Fits that were set up for iminuit."""

import numpy as np
import pytest
from iminuit import Minuit, cost
from scipy import stats

import batcore as bat
from batcore.plugin import Target
from batcore_minuit import from_minuit

RNG = np.random.default_rng(1)
X = np.linspace(0, 1, 12)
Y = 1 + 2 * X + 0.1 * RNG.normal(size=12)
EVENTS = RNG.normal(0.2, 1.1, 300)
COUNTS, EDGES = np.histogram(EVENTS, 12, (-3, 3))
TEMPLATES = [(COUNTS + 3) * (COUNTS < 40), 20 * (COUNTS < 40)]


def line(x, a, b):
    return a + b * x


def scaled_cdf(x, n, mu):
    return n * stats.norm.cdf(x, mu)


def masked(fit):
    fit.mask = np.arange(len(fit.data)) > 2
    return fit


def limited(minuit):
    minuit.limits = [(0.5 * value, 1.5 * value) for value in minuit.values]
    return minuit


def squares(**options):
    return cost.LeastSquares(X, Y, 0.1, line, **options)


# With each, the ready likelihood that it becomes. The first six are in the quick suite.
CASES = {
    "least squares": (lambda: Minuit(masked(squares()), 1, 2), bat.GraphFit),
    "array": (
        lambda: Minuit(cost.LeastSquares(X, Y, 0.1, lambda x, p: np.polyval(p, x)), (2, 1)),
        bat.GraphFit,
    ),
    "sum": (
        lambda: Minuit(squares() + cost.NormalConstraint("b", 2, 0.1) + 3, 1, 2, name=("α 0", "b")),
        bat.GraphFit,
    ),
    "own": (lambda: Minuit(lambda p: np.sum((p - 1) ** 2), (1.1, 2, 3)), None),
    "binned": (
        lambda: Minuit(masked(cost.ExtendedBinnedNLL(COUNTS, EDGES, scaled_cdf)), 300, 0.2),
        bat.CountFit,
    ),
    "log": (
        lambda: Minuit(cost.UnbinnedNLL(EVENTS, lambda x, mu: stats.norm.logpdf(x, mu), log=True), 0.2),
        None,
    ),
    "soft": (lambda: Minuit(squares(loss="soft_l1"), 1, 2), None),
    "extended": (
        lambda: Minuit(
            masked(cost.ExtendedUnbinnedNLL(EVENTS, lambda x, n, mu: (n, n * stats.norm.pdf(x, mu)))),
            300,
            0.2,
        ),
        None,
    ),
    "multinomial": (
        lambda: Minuit(cost.BinnedNLL(COUNTS, EDGES, lambda x, mu: stats.norm.cdf(x, mu)), 0.2),
        None,
    ),
    "weighted": (
        lambda: Minuit(cost.ExtendedBinnedNLL(np.outer(COUNTS, [1.5, 2.5]), EDGES, scaled_cdf), 450, 0.2),
        None,
    ),
    "density": (
        lambda: Minuit(
            cost.ExtendedBinnedNLL(COUNTS, EDGES, lambda x, n: n * stats.norm.cdf(x), use_pdf="approximate"),
            99,
        ),
        None,
    ),
    "template": (lambda: Minuit(cost.Template(COUNTS, EDGES, TEMPLATES), 280, 10), None),
    "template with errordef 0.5": (
        lambda: Minuit(cost.Template(COUNTS, EDGES, TEMPLATES, method="asy"), 280, 10),
        None,
    ),
}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (index > 5)) for index, case in enumerate(CASES)]
)
def test_each_cost_compiles_and_is_followed(case):
    make, kind = CASES[case]
    minuit = limited(make())
    model = from_minuit(minuit, compile=True)
    first = getattr(model.likelihood, "terms", [None])[0]
    assert type(first) is (kind or type(None)) and tuple(model.priors) == minuit.parameters
    points = np.array(minuit.values) * np.random.default_rng(2).uniform(0.6, 1.4, (5, minuit.npar))
    costs = np.array([minuit.fcn(point) for point in points])
    np.testing.assert_allclose(
        np.diff(Target(model).log_likelihood(points)), -np.diff(costs) / 2 / minuit.errordef
    )


@pytest.mark.parametrize("errordef", [0.5, 1, 4])
@pytest.mark.parametrize("function", [squares(), lambda a, b: np.sum((Y - line(X, a, b)) ** 2) / 0.01])
@pytest.mark.filterwarnings("ignore::iminuit.warnings.ErrordefAlreadySetWarning")
def test_one_of_minuits_errors_is_half_a_unit_of_log_likelihood(function, errordef):
    minuit = Minuit(function, a=1, b=2)
    minuit.errordef, minuit.fixed["b"] = errordef, True
    minuit.migrad().hesse()
    model, best = from_minuit(minuit), minuit.values["a"]
    assert model.fixed == {"b": 2}
    fall = model.likelihood(a=best, b=2) - model.likelihood(a=best + minuit.errors["a"], b=2)
    assert fall == pytest.approx(0.5, abs=0.01)


def test_limits_and_priors():
    minuit = Minuit(lambda a, b, c, d: a + b + c + d, 1, 2, 3, 4)
    minuit.limits["a"], minuit.limits["b"], minuit.fixed["d"] = (0, 5), (0, None), True
    assert repr(from_minuit(minuit)) == "Model(a ~ Uniform(0, 5), b ~ Flat(lower=0), c ~ Flat(), d = 4.0)"
    changed = from_minuit(minuit, priors={"d": bat.Normal("mean", 1), "mean": (0, 1), "a": 2})
    assert list(changed.priors) == ["b", "c", "d", "mean"] and changed.fixed == {"a": 2}
    for fit in (minuit, CASES["sum"][0]()):
        with pytest.raises(bat.ModelError, match="'typo'"):
            from_minuit(fit, priors={"typo": (0, 1)})


def test_a_cost_given_to_model_shows_the_line_to_write():
    graph = bat.GraphFit(line, X, Y, 0.1)
    for likelihood in (squares(), graph + squares(), Minuit(squares(), 1, 2)):
        with pytest.raises(bat.ModelError, match=r"model = from_minuit\("):
            bat.Model(likelihood, {"a": (0, 1), "b": (0, 1)})
    with pytest.raises(bat.ModelError, match=r"from_minuit\(Minuit\(cost"):
        from_minuit(squares())


def test_least_squares_gets_its_constant_back():
    fixed = {"a": 1.0, "b": 2.0}
    models = [
        from_minuit(Minuit(squares(), 1, 2), priors=fixed),
        bat.Model(bat.GraphFit(line, X, Y, 0.1), fixed),
    ]
    assert bat.compare(models, p_values=False).bayes_factor("model 1", "model 2") == pytest.approx(1)


def test_evidences_that_lack_different_constants_are_not_compared(tmp_path):
    def chi2(mu):
        return (mu - 1) ** 2

    def at(function, mu):
        return from_minuit(Minuit(function, mu=0), priors={"mu": mu}, compile=False)

    def unbinned(events, width):
        return cost.UnbinnedNLL(events, lambda x, mu: stats.norm.logpdf(x, mu, width), log=True)

    assert bat.compare({"a": at(chi2, 1), "b": at(chi2, 3)}).bayes_factor("a", "b").log_value == 2
    assert bat.compare([at(unbinned(EVENTS, 1), 0), at(unbinned(EVENTS, 2), 0)]).converged
    free = at(chi2, (-5, 5))
    evidence = bat.evidence(free, "cubature", seed=1)
    assert "may drop a constant" in str(evidence)
    bat.Result.from_draws({"mu": EVENTS}).attach(evidence=evidence).save(tmp_path / "fit.nc")
    assert bat.compare([bat.load(tmp_path / "fit.nc"), at(chi2, 0)]).converged
    whole = bat.Model(lambda: -1.0, {})
    for rivals in (
        [free, whole],
        [evidence, whole],
        [bat.load(tmp_path / "fit.nc"), whole],
        [free, at(lambda mu: chi2(mu) + 7, 0)],
        [at(unbinned(EVENTS, 1), 0), at(unbinned(EVENTS[1:], 1), 0)],
    ):
        with pytest.raises(bat.ModelError, match="drop constants"):
            bat.compare(rivals)
    with pytest.raises(bat.ModelError, match="drop constants"):
        bat.likelihood_ratio(free, whole, "mu", [0, 1])
