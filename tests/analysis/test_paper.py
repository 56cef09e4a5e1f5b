"""The paper's analysis against the exact answers: on its own data, and on data drawn from its formula."""

import re
import warnings

import pytest

import batcore as bat
from reference import RANGES, assert_marginals_match, exact_answers, paper_model

DATA = ["spectrum", "counts", "drawn_spectrum", "drawn_counts"]


def cases(quick):
    return [
        pytest.param(m, d, marks=() if (m, d) in quick else pytest.mark.slow) for d in DATA for m in RANGES
    ]


SPECTRUM = [(label, "spectrum") for label in RANGES]
COUNTS = [(label, "counts") for label in RANGES]
DRAWN = [("I", "drawn_spectrum"), ("III", "drawn_spectrum"), ("II", "drawn_counts"), ("IV", "drawn_counts")]


@pytest.mark.parametrize(("label", "data"), cases([*SPECTRUM, ("I", "counts"), ("III", "drawn_spectrum")]))
def test_metropolis(label, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bat.ConvergenceWarning)
        result = bat.sample(paper_model(label, data), seed=1)
    # One parameter at a time, the chains cross between separate regions rarely: they may say so, but not be wrong.
    assert result.converged or (label in ("III", "IV") and data.endswith("spectrum"))
    exact = exact_answers(label, data)
    if far := re.search(r"far out in (\w+).*about (\d+) %", " ".join(result.problems + result.notes)):
        # What the run says it lacks must be what it does lack.
        marginals = dict(exact["marginals"])
        lacking = marginals.pop(far[1])["std"] / result[far[1]].std - 1
        assert int(far[2]) / 100 == pytest.approx(lacking, rel=0.3)
        exact = {"marginals": marginals}
    if result.converged:
        assert_marginals_match(result, exact)
    assert result.info["compiled"] and result.draws["A"].shape == (5, 100_000)


@pytest.mark.parametrize(("label", "data"), cases([*SPECTRUM, *DRAWN[:2], COUNTS[0], DRAWN[3]]))
def test_mixture(label, data):
    exact, result = exact_answers(label, data), bat.sample(paper_model(label, data), "mixture", seed=1)
    assert_marginals_match(result, exact)
    error = (result.evidence.error**2 + exact["log_evidence_error"] ** 2) ** 0.5
    assert abs(result.evidence.log_evidence - exact["log_evidence"]) < min(
        4 * error, 0.005 + 3 * exact["log_evidence_error"]
    )
    for name, value in exact["mode"].items():
        assert result.mode[name] == pytest.approx(value, abs=0.005 * exact["marginals"][name]["std"])
    if data == "spectrum":
        check_intervals(label, result, exact)


def check_intervals(label, result, exact):
    for name, known in exact["marginals"].items():
        # D's marginal in model III is level at this height, so the end is ill-determined.
        if (label, name) != ("III", "D"):
            ends = [end for piece in result[name].smallest_intervals(0.68) for end in piece]
            wanted = [piece[side] for piece in known["smallest_0.68"] for side in ("lower", "upper")]
            assert ends == pytest.approx(wanted, abs=0.05 * known["std"]), name
    if label == "III":
        assert result.probability(lambda mu: mu < 10) == pytest.approx(0.437, abs=0.01)
        assert [len(pieces) for pieces in result.band([5.0], 0.68, "smallest").intervals] == [2]
    # These limits are among the quantiles that were compared with the exact ones.
    limit = (
        f"sigma > {result['sigma'].lower_limit():.2f}"
        if label == "II"
        else f"A < {result['A'].upper_limit():.2f}"
    )
    assert limit in result.summary()


@pytest.mark.parametrize(("label", "data"), cases(SPECTRUM + COUNTS + DRAWN))
def test_global_mode(label, data):
    exact, mode = exact_answers(label, data), bat.find_mode(paper_model(label, data), seed=1)
    assert mode.log_likelihood == pytest.approx(exact["log_likelihood_at_mode"], abs=2e-4)
    for name, value in exact["mode"].items():
        assert mode.values[name] == pytest.approx(value, abs=0.005 * exact["marginals"][name]["std"])


@pytest.mark.parametrize(("label", "data"), cases(SPECTRUM + COUNTS + DRAWN))
def test_evidence(label, data):
    exact, found = exact_answers(label, data), bat.evidence(paper_model(label, data), seed=1)
    error = (found.error**2 + exact["log_evidence_error"] ** 2) ** 0.5
    assert abs(found.log_evidence - exact["log_evidence"]) < min(4 * error, 0.02)


@pytest.mark.parametrize(("label", "data"), [("I", "drawn_spectrum"), ("IV", "drawn_counts")])
def test_p_value_on_drawn_data(label, data):
    exact, found = exact_answers(label, data)["p_value"], bat.p_value(paper_model(label, data), seed=1)
    # The exact value for counts comes from 200,000 ensembles.
    assert (
        abs(found.value - exact) < 4 * (found.error**2 + data.endswith("counts") * 0.25 / 2e5) ** 0.5 + 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_mixture_weighs_the_two_regions_of_model_three(seed):
    result = bat.sample(paper_model("III"), "mixture", seed=seed)
    assert result.probability(lambda mu: mu < 10) == pytest.approx(0.437, abs=0.01)
