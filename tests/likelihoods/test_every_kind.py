"""What every ready likelihood promises."""

import cloudpickle
import numpy as np
import pytest

import batcore as bat
from fits import KINDS, TRUTH, build


@pytest.fixture(params=KINDS)
def fit(request):
    return build(request.param)


def test_survives_cloudpickle(fit):
    assert cloudpickle.loads(cloudpickle.dumps(fit))(**TRUTH) == fit(**TRUTH)


def test_nan_stays_nan(fit):
    assert np.isnan(fit(a=np.nan, b=1.0))


def test_simulation_gives_the_same_kind_on_new_data(fit):
    before = fit(**TRUTH)
    first, again, other = (fit.simulate(np.random.default_rng(seed), **TRUTH) for seed in (5, 5, 6))
    assert type(first) is type(fit) and first._arguments == fit._arguments
    assert first(**TRUTH) == again(**TRUTH) != other(**TRUTH)
    assert fit(**TRUTH) == before


def test_simulated_data_follow_the_likelihood(fit):
    # The mean of the gradient of ln L is 0, and its variance is minus the mean curvature.
    rng, step, size = np.random.default_rng(7), 1e-3, 250
    sets = [fit.simulate(rng, **TRUTH) for _ in range(size)]
    low, mid, high = (np.array([s(a=TRUTH["a"], b=TRUTH["b"] + d) for s in sets]) for d in (-step, 0, step))
    gradient = (high - low) / (2 * step)
    for values in (gradient, gradient**2 + (high - 2 * mid + low) / step**2):
        assert abs(values.mean()) < 4 * values.std() / np.sqrt(size)


def test_points_have_pulls_of_about_one_and_lie_near_the_curve(fit):
    rng = np.random.default_rng(8)
    pulls = [fit.simulate(rng, **TRUTH).points(**TRUTH).pulls for _ in range(100)]
    assert np.std(np.concatenate(pulls)) == pytest.approx(1, abs=0.15)
    points = fit.points(**TRUTH)
    assert fit.curve(points.x, **TRUTH) == pytest.approx(points.expected, rel=0.01)
    assert (points.below >= 0).all() and (points.above > 0).all()


def test_error_bars_are_the_textbook_ones():
    counts = bat.CountFit(lambda x, s: s, [0, 1], [0, 3]).points(s=1)
    assert counts.below == pytest.approx([0, 1.633], abs=1e-3)
    assert counts.above == pytest.approx([1.841, 2.918], abs=1e-3)
    rates = bat.EfficiencyFit(lambda x, e: e, [0, 1, 2], [0, 0, 10], [10, 0, 10]).points(e=0.5)
    assert list(rates.x) == [0, 2]
    assert (rates.above[0], rates.below[1]) == pytest.approx([1 - 0.158655**0.1] * 2, abs=1e-5)


@pytest.mark.parametrize("name", ["self", "x", "rng", "lambda", "a/b", "parameters"])
def test_a_parameter_may_have_any_name(name):
    one = bat.CountFit(lambda position, **given: given[name] * position, [1, 1], [3, 4])
    both = one + bat.TemplateFit({name: [1, 1]}, [3, 4])
    for likelihood in (*both.terms, both):
        assert np.isfinite(likelihood.simulate(np.random.default_rng(1), **{name: 4.0})(**{name: 4.0}))
        assert likelihood.problems(**{name: 4.0}) == []
    assert one.curve([2.0], **{name: 4.0}) == 8 and one.points(**{name: 4.0}).expected[0] == 4


def test_sums_share_parameters_by_name():
    graph, counts = build("graph"), bat.CountFit(lambda x, b, c: b + c * x, [1, 2], [3, 4])

    def constraint(c):
        return -(c**2)

    exact = graph(**TRUTH) + counts(b=TRUTH["b"], c=0.5) - 0.25
    for total in (
        graph + counts + constraint,
        constraint + (graph + counts),
        sum([graph, constraint, counts]),
    ):
        assert total(**TRUTH, c=0.5) == pytest.approx(exact)
        assert set(total._arguments.required) == {"a", "b", "c"} and len(total.terms) == 3
    with pytest.raises(bat.ModelError, match="term="):
        (graph + counts).curve([1.0], **TRUTH, c=0.5)
    with pytest.raises(bat.ModelError, match="constraint"):
        (graph + constraint).simulate(np.random.default_rng(1), **TRUTH, c=0.5)
    assert (constraint + graph).curve([1.0], **TRUTH, c=0.5) == graph.curve([1.0], **TRUTH)
    with pytest.raises(TypeError):
        graph + "text"
