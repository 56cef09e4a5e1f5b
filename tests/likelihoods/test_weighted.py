"""Weighted counts, and histogram objects in place of arrays."""

import numpy as np
import pytest
from scipy import stats

import batcore as bat
from batcore.plugin import Target

hist = pytest.importorskip("hist")
boost = pytest.importorskip("boost_histogram")

EDGES = np.arange(5.0)
X = EDGES[:-1] + 0.5
EVENTS = np.array([3, 0, 5, 2])
FITS = {
    "count": lambda counts, **more: bat.CountFit(lambda x, c: c, X, counts, **more),
    "histogram": lambda counts, **more: bat.HistogramFit(lambda x, c: c, EDGES, counts, **more),
    "template": lambda counts, **more: bat.TemplateFit({"c": np.ones(4)}, counts, **more),
}


def filled(weight=None, storage=boost.storage.Weight, kind=hist.Hist):
    histogram = kind(hist.axis.Variable(EDGES), storage=storage())
    histogram.fill(np.repeat(X, EVENTS), weight=weight)
    return histogram


@pytest.mark.parametrize("weight", [1, 25, 0.01])
@pytest.mark.parametrize("kind", FITS)
def test_one_weight_only_rescales_the_counts(kind, weight):
    plain, fit = FITS[kind](EVENTS), FITS[kind](weight * EVENTS, variances=weight**2 * EVENTS)
    assert fit(c=2.5 * weight) == pytest.approx(plain(c=2.5))
    ours, theirs = fit.points(c=2.5 * weight), plain.points(c=2.5)
    for name in ("observed", "below", "above", "expected"):
        assert getattr(ours, name) == pytest.approx(weight * getattr(theirs, name))
    assert ours.pulls == pytest.approx(theirs.pulls)
    drawn = [f.simulate(np.random.default_rng(1), c=c).counts for f, c in ((fit, 8 * weight), (plain, 8))]
    assert drawn[0] == pytest.approx(weight * drawn[1])


def test_the_likelihood_is_that_of_iminuit():
    from iminuit.cost import ExtendedBinnedNLL

    counts, variances = np.array([7.3, 1.2, 30.0, 0.4]), np.array([9.0, 0.3, 100.0, 0.5])
    theirs = ExtendedBinnedNLL(np.stack([counts, variances], -1), EDGES, lambda x, c: c * x)
    ours = FITS["histogram"](counts, variances=variances)
    assert ours(c=3.0) - ours(c=9.0) == pytest.approx((theirs(9.0) - theirs(3.0)) / 2)


def test_simulated_counts_keep_the_weights_even_if_all_are_zero():
    empty = FITS["count"](25 * EVENTS, variances=625 * EVENTS).simulate(np.random.default_rng(1), c=0.0)
    assert empty(c=50.0) == pytest.approx(-8)


def test_p_value_is_that_of_the_events():
    weighted = bat.Model(FITS["count"](25 * EVENTS, variances=625 * EVENTS), {"c": (0, 250)})
    grid = np.stack(np.meshgrid(*[np.arange(16)] * 4), -1).reshape(-1, 4)
    masses = stats.poisson.pmf(grid, 2.5).prod(-1)
    exact = masses[masses <= stats.poisson.pmf(EVENTS, 2.5).prod() * (1 + 1e-9)].sum()
    supplied = 25 * np.random.default_rng(1).poisson(2.5, (5000, 4))
    for ensembles in (20_000, supplied, list(supplied[:500])):
        p = bat.p_value(weighted, mode={"c": 62.5}, ensembles=ensembles, seed=1)
        assert abs(p.value - exact) < 4 * p.error


def test_errors_cover_with_unequal_weights():
    rng, size, pulls = np.random.default_rng(1), 400, []
    for _ in range(size):
        weights = [rng.exponential(3, rng.poisson(400)) for _ in X]
        fit = FITS["count"]([w.sum() for w in weights], variances=[w @ w for w in weights])
        pulls.append(fit.points(c=1200.0).pulls)
    assert abs(np.std(pulls) - 1) < 4 / np.sqrt(2 * np.size(pulls))


@pytest.mark.parametrize("kind", FITS)
def test_histogram_objects_bring_their_variances(kind, tmp_path):
    uproot = pytest.importorskip("uproot")
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = filled(25)
    plain = FITS[kind](EVENTS)(c=2.0)
    with uproot.open(tmp_path / "h.root") as file:
        for weighted in (filled(25), filled(25, kind=boost.Histogram), filled() * 25, file["h"]):
            assert FITS[kind](weighted)(c=50.0) == pytest.approx(plain)
    for unweighted in (filled(), filled(storage=boost.storage.Int64), filled(storage=boost.storage.Double)):
        assert FITS[kind](unweighted)(c=2.0) == plain


def test_fits_of_histogram_objects_compile_and_follow_them():
    data = filled(25)
    fit = bat.HistogramFit(lambda x, c: c, None, data) + bat.TemplateFit({"c": filled(2)}, data)
    assert list(fit.terms[0].edges) == list(EDGES) and list(fit.terms[1].points(c=1.0).x) == list(X)
    target = Target(bat.Model(fit, {"c": (1, 500)}, compile=True))
    assert target.log_likelihood([[60.0]]) == pytest.approx(fit(c=60.0))
    data.fill(0.5, weight=25)
    assert fit.terms[0].counts[0] == 100


def test_a_sum_of_plain_histograms_is_plain():
    other = hist.Hist(hist.axis.Variable(EDGES)).fill([0.5])
    assert list(FITS["count"](filled(storage=boost.storage.Double) + other).counts) == [4, 0, 5, 2]


REFUSED = {
    "multiple of 25": lambda: FITS["count"](filled(25, boost.storage.Double)),
    "unless variances=": lambda: FITS["count"](filled(0.3, boost.storage.Double)),
    "profile": lambda: FITS["count"](hist.Hist.new.Var(EDGES).Mean()),
    "passed is a histogram of weighted": lambda: bat.EfficiencyFit(lambda x, e: e, X, filled(2), 20),
    "different edges": lambda: bat.TemplateFit(
        {"c": hist.Hist.new.Reg(4, 0, 8).Double().fill(2 * X)}, filled()
    ),
    r"counts\[1\] is -1": lambda: FITS["count"]([1, -1, 1, 1], variances=[1, 1, 1, 1]),
    r"variances\[2\] is 0": lambda: FITS["count"](EVENTS, variances=[1, 0, 0, 1]),
    r"variances\[1\] is -1": lambda: FITS["count"](EVENTS, variances=[1, -1, 1, 1]),
    "must match": lambda: FITS["count"](EVENTS, variances=[1, 1]),
    "what an event weighs": lambda: FITS["count"](0 * EVENTS, variances=0 * EVENTS),
    "edges is None": lambda: bat.HistogramFit(lambda x, c: c, None, EVENTS),
    r"counts\[2\] is 5, but every template": lambda: bat.TemplateFit({"c": [1, 0, 0, 1]}, EVENTS),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(message):
    with pytest.raises(bat.DataError, match=message):
        REFUSED[message]()
