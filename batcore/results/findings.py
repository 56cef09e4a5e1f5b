"""What a check can find, and the one table of its codes. docs/not-converged.md explains each code."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Finding:
    """One thing that a check found. `Result.findings` lists them; the constructor is not public.

    Attributes
    ----------
    code
        A stable name for the kind of finding, such as "r_hat". The manual lists them all.
    quantities
        The labels of the quantities that it touches. If there are none, it touches all.
    sentence, advice
        What was found, and what to try.
    is_problem
        A problem makes `Result.converged` false. Any other finding is a note.

    Examples
    --------
    >>> result = bat.Result.from_draws({"x": np.arange(2000.0).reshape(2, 1000)})
    >>> [(finding.code, finding.quantities) for finding in result.findings]
    [('r_hat', ('x',)), ('ess', ('x',))]
    """

    code: str
    quantities: tuple[str, ...]
    sentence: str
    advice: str
    is_problem: bool


@dataclass(frozen=True)
class SpoiltMoments(Finding):
    """A finding that marks the mean and rms of its quantities as unreliable.

    For each of them, `errors` has what to add to the Monte Carlo errors of the two, in units of the rms.
    """

    errors: tuple[tuple[float, float], ...]


class Code(NamedTuple):
    meaning: str
    advice: str


CODES = {
    "too_short": Code("The chains are too short to be judged.", "Ask for more draws."),
    "stuck": Code(
        "The chains never moved in a parameter.",
        "Check that the likelihood is finite around the start, or try another backend.",
    ),
    "r_hat": Code("The chains, or their halves, disagree.", "Ask for more draws, or use auto."),
    "ess": Code("There are few effective draws.", "Ask for more draws, or use auto."),
    "tail_ess": Code(
        "A tail was visited seldom, which spoils the limits and outer quantiles.",
        "Ask for more draws, or use auto.",
    ),
    "heavy_tail": Code(
        "A few far draws set the mean and rms, and the variance may not exist.",
        "Quote the median and intervals.",
    ),
    "untuned": Code("The run ended while the sampler was still tuning.", "Allow the run more time."),
    "engine": Code(
        "The engine reported a fault of its own.", "Do what the sentence says, or try another backend."
    ),
    "divergences": Code(
        "Another program's sampler diverged.",
        "Sample again with smaller steps, or with a model that has no funnel or hard edge.",
    ),
    "burn_in": Code(
        "Another program's chains begin far from the posterior.",
        "Load them again with the burn that is named.",
    ),
    "missed_mode": Code(
        "No chain visited a mode that holds an appreciable share of the posterior.",
        "Use auto, or a backend that weighs separate modes: mixture or dynesty.",
    ),
    "misweighed_mode": Code(
        "The share of the draws in a mode is not that mode's share of the posterior.",
        "Use auto, or a backend that weighs separate modes: mixture or dynesty.",
    ),
    "runaway": Code(
        "The draws of a parameter with a Flat prior run off to infinity.", "Give it a proper prior."
    ),
    "cut_off": Code(
        "The draws end abruptly where the posterior does not, as along a thin curved ridge.",
        "Try another backend, or fit parameters that are less strongly correlated.",
    ),
    "short_search": Code(
        "The search for peaks reached its best value only once.",
        "Raise search_evaluations, narrow the priors or give a start.",
    ),
    "no_maximum": Code(
        "The density grows towards a bound, in a neck that holds no probability.",
        "Sample the posterior, and quote medians or intervals.",
    ),
    "undetermined": Code(
        "The data do not fix a combination of parameters, so a mode's errors mean little.",
        "Fix one of them, fit the combination itself, or sample.",
    ),
    "not_searched": Code(
        "The run was cut short, so missed modes were not looked for.", "Allow the run more time."
    ),
    "budget": Code(
        "A budget of evaluations limited the search for missed modes, or the polishing of the mode.",
        "Allow more evaluations, or give a start in any other mode that you know of.",
    ),
    "far_tail": Code(
        "A light region far from the draws spoils the mean and rms.",
        "Quote the median and intervals, or narrow the prior if that region is not meant.",
    ),
    "nan": Code(
        "Points were rejected because the likelihood was NaN or +inf there.",
        'Mend the likelihood or narrow the priors. If it is meant, pass on_nan="reject" to Model.',
    ),
    "coarse_integral": Code(
        "A ready likelihood's numerical integral is not accurate at the draws.",
        "Do what the sentence says, and sample again.",
    ),
    "solver_tolerance": Code(
        "A solver's tolerance in your function would move the result, which was found with a tighter one.",
        "Tighten the tolerance before you use the function elsewhere.",
    ),
    "skipped_nan": Code(
        "A sum skips a NaN that a parameter caused.",
        "Return -inf where the model is undefined, or narrow the priors.",
    ),
    "noise": Code(
        "The log-likelihood differs from call to call.",
        "Simulate more events in each call, or use the same random numbers in all.",
    ),
    "wrong_sign": Code("The function looks like χ² or −ln L.", "Return the log-likelihood: -0.5 times χ²."),
    "no_logarithm": Code("The function looks like L, not ln L.", "Return the logarithm, as a sum of logs."),
    "beyond_prior": Code(
        "The posterior lies where the draws behind a prior from as_prior were too few to know it.",
        "Fit both data sets together, or sample the earlier one for longer.",
    ),
    "ess_goal": Code(
        "The run ended short of the ESS that was asked for.", "Allow more time, or try another backend."
    ),
    "stopped_early": Code(
        "A time limit or a callback stopped the run.", "Nothing, unless the errors are too large."
    ),
    "incomplete": Code(
        "The draws are those of an unfinished checkpoint.", "Call sample again with that checkpoint."
    ),
    "other_attempt": Code("Auto tried another engine too, which did not give the draws.", "Nothing."),
    "contradiction": Code(
        "Another engine that auto tried found more of the posterior in some region.",
        "Look at that region, and compare longer runs of the two engines with cross_validate.",
    ),
    "reweighted": Code(
        "The draws were reweighted to other priors.", "Sample again with them if the errors are too large."
    ),
    "imported": Code(
        "Something is to be said about another program's file.", "Check the file against the sentence."
    ),
    "stored": Code("A sentence that was saved without a code.", "Do what the sentence says."),
}

# The problems that another sampler, or a longer run, may not have. The others lie in the model.
SAMPLERS_FAULTS = {
    "too_short",
    "stuck",
    "r_hat",
    "ess",
    "tail_ess",
    "untuned",
    "engine",
    "cut_off",
    "far_tail",
}
SAMPLERS_FAULTS |= (MODE_FAULTS := {"missed_mode", "misweighed_mode"})


def problem(code: str, sentence: str, *quantities: str) -> Finding:
    """A finding that makes the run not converged."""
    return _finding(code, sentence, quantities, is_problem=True)


def note(code: str, sentence: str, *quantities: str) -> Finding:
    """A finding that only advises."""
    return _finding(code, sentence, quantities, is_problem=False)


def spoiling_moments(finding: Finding, errors: Mapping[str, tuple[float, float]]) -> SpoiltMoments:
    """The finding, made to mark the mean and rms of these labels."""
    return SpoiltMoments(
        finding.code,
        tuple(errors),
        finding.sentence,
        finding.advice,
        finding.is_problem,
        tuple(errors.values()),
    )


def added_errors(findings: Iterable[Finding], label: str) -> tuple[float, float] | None:
    """What the findings add to the errors of a label's mean and rms; None if they do not mark them."""
    found = [
        finding.errors[finding.quantities.index(label)]
        for finding in findings
        if isinstance(finding, SpoiltMoments) and label in finding.quantities
    ]
    return (max(mean for mean, _ in found), max(rms for _, rms in found)) if found else None


def some_of(labels: list[str]) -> str:
    return ", ".join(labels[:4]) + (f" and {len(labels) - 4} more" if len(labels) > 4 else "")


def from_sentences(problems: Iterable[str], notes: Iterable[str]) -> tuple[Finding, ...]:
    """The findings of a file or a pickle that holds only their sentences."""
    return (*(problem("stored", text) for text in problems), *(note("stored", text) for text in notes))


def distinct(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """The findings in their order, with each sentence only once."""
    return tuple({finding.sentence: finding for finding in findings}.values())


def _finding(code: str, sentence: str, quantities: tuple[str, ...], is_problem: bool) -> Finding:
    if code not in CODES:
        raise ValueError(f"{code!r} is no code of a finding. Add it to CODES and to the manual.")
    return Finding(code, quantities, sentence, CODES[code].advice, is_problem)
