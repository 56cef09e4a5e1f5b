"""Trying the user's functions at prior draws before a run, so that a fault shows at once."""

import math
import time

import numpy as np

from batcore.errors import InputError, LikelihoodError
from batcore.model.black_box import NAN_ADVICE, Forgiven, numerical_scope
from batcore.model.coordinates import Learnt, coordinates_of
from batcore.model.likelihoods.statistic import Statistic
from batcore.model.model import Model, as_black_box, parameters_of, require_model
from batcore.plugin.budget import Plan
from batcore.plugin.learning import has_lessons, learn
from batcore.plugin.posterior import Posterior, Screened
from batcore.plugin.steadiness import require_steady
from batcore.plugin.term import Pool, Term
from batcore.plugin.user_gradient import UserGradient
from batcore.stats.types import Array

# The prior draws that are tried at first and at most, by whether the likelihood is compiled.
FIRST_DRAWS = {True: 2048, False: 128}
MOST_DRAWS = {True: 1_000_000, False: 100_000}
PATIENCE_SECONDS = 10.0
# Under a budget: the first draws of a black box, the share that all may take, and the calls charged for compiling.
FRUGAL_DRAWS, SHARE_FOR_SCREENING, TRACING_CALLS = 32, 0.25, 4
# How many draws the compiled form, and a gradient that the user wrote, are compared at.
COMPARED_DRAWS, GRADIENT_POINTS = 12, 3
# Two solvers differ widely at wild draws. So those are compared at the best draws alone, and loosely, since even
# these may lie far from the posterior. The user's function is asked at the first draws, and where ours has failed.
BEST_DRAWS, LOOSELY, ASKED_DRAWS = 4, 1e-3, 8
# A value that is impossible at this many draws is named as the reason why none was possible.
NAMING_DRAWS = 128
SIGN_ADVICE = " If the function returns χ² or -ln L, multiply it by -0.5 or -1."


def prepare(
    model: Model,
    pool: Pool | None = None,
    start: Array | None = None,
    *,
    learnt: Learnt | None = None,
    for_mode: bool = False,
    plan: Plan | None = None,
) -> Posterior:
    """Return the model's posterior, compiled where it can be, or say what is wrong with the model.

    `start` is in the user's parameters. A resumed run gives what it had `learnt` about the free coordinates.
    """
    parameters, spent = parameters_of(require_model(model)), 0
    if learnt is None and has_lessons(plain := coordinates_of(parameters)):
        first = _screened(Posterior(model, plain, pool, plan=plan), start)
        learnt, spent = learn(first), first.evaluations
        if not (learnt or for_mode):
            return first
        # One warning is enough.
        model = model if first.is_compiled else as_black_box(model)
    posterior = Posterior(model, coordinates_of(parameters, learnt, for_mode), pool, plan=plan)
    posterior.evaluations = spent
    return _screened(posterior, start)


def without_data(posterior: Posterior) -> Posterior:
    """The posterior whose evidence is the prior mass that the joint term leaves."""
    model = posterior.model if posterior.joint and posterior.joint.compiled else as_black_box(posterior.model)
    prior = Posterior(model, coordinates_of(posterior.parameters), None, has_data=False)
    return _screened(prior, posterior.coordinates.to_user(posterior.screened.best[None]))


def _screened(posterior: Posterior, start: Array | None) -> Posterior:
    posterior.screened = _screen(posterior, None if start is None else posterior.coordinates.from_user(start))
    if posterior.user_gradient:
        _check_gradient(posterior, posterior.user_gradient)
    return posterior


def _screen(posterior: Posterior, start: Array | None) -> Screened:
    """Compile each term, and check it at prior draws."""
    # The same draws for every seed: whether a model is accepted should not be a matter of luck.
    rng = np.random.default_rng(0)
    given = np.empty((0, posterior.dim)) if start is None else start
    untried, untested = posterior.terms, []
    has_budget = posterior.limit < math.inf
    began, tried, size = time.monotonic(), 0, FIRST_DRAWS[True]
    while True:
        points = np.concatenate([given, posterior.coordinates.draw(rng, size)])
        values = posterior.priors.log_density(points)
        for term in posterior.terms:
            rows = np.flatnonzero(values > -np.inf)
            if not rows.size:
                break
            if term in untried:
                untried.remove(term)
                if not require_steady(term.box, points[rows]):
                    untested.append(term)
                _compile(posterior, term, points[rows])
            if term is posterior.likelihood and (term.compiled is None or posterior.is_costly or has_budget):
                kept = len(given) + max(FRUGAL_DRAWS if has_budget else FIRST_DRAWS[False], tried // 2)
                values[rows[kept:]] = -np.inf
                size, rows = min(size, kept), rows[:kept]
            values[rows] += _sound_values(posterior, term, points[rows])
            if term is posterior.likelihood and term.compiled is None and posterior.plan.durations:
                # A function may be quick at the few points that it was first timed at.
                seconds = min(term.seconds_a_row, float(np.median(posterior.plan.durations)))
                posterior.plan.foretell(seconds, posterior.workers)
        possible = np.isfinite(values)
        if not possible[: len(given)].all():
            where = posterior.layout.describe(given[np.argmin(possible)])
            raise InputError(
                f"The posterior is zero at the start {where}. Start where the model is possible."
            )
        if possible.any():
            for term in untested:
                require_steady(term.box, points[possible])
            return Screened(points[possible], values[possible])
        tried += size
        if has_budget and not untried:
            is_over = posterior.evaluations > SHARE_FOR_SCREENING * posterior.limit
        else:
            is_over = time.monotonic() - began > PATIENCE_SECONDS
        if is_over or tried >= MOST_DRAWS[posterior.is_compiled]:
            if posterior.failure:
                raise LikelihoodError(
                    f"{posterior.failure} It was possible at none of {tried:,} prior draws."
                )
            if not untried:
                _blame_the_data(posterior, points[:NAMING_DRAWS])
            culprit = "log_prior" if untried else "likelihood"
            raise LikelihoodError(
                f"The {culprit} is -inf{' or NaN' if posterior.model.on_nan == 'reject' else ''} at all {tried:,} "
                "prior draws that were tried. If it takes the log of a product that underflows, sum the logs. "
                "If it allows only a small region, narrow the priors or give start=."
            )
        size = max(tried, FIRST_DRAWS[True])


def _blame_the_data(posterior: Posterior, points: Array) -> None:
    """Name a value of a ready likelihood that no prior draw can have given, such as counts where the curve is 0."""
    with numerical_scope():
        for data in Statistic(posterior.model.likelihood).data_sets:
            if sentence := data.never_possible(map(posterior.coordinates.values_at, points)):
                raise LikelihoodError(f"The likelihood is -inf at all prior draws. {sentence}")


def _forgiven(posterior: Posterior) -> Forgiven:
    if posterior.plan.is_surrogate:
        return "all"
    return "math" if posterior.model.on_nan == "reject" else "none"


def _compile(posterior: Posterior, term: Term, points: Array) -> None:
    # The function's own error is clearer than the compiler's report of it.
    term.box.values(points[:1], _forgiven(posterior))
    if term is posterior.likelihood and posterior.model.compile is not False:
        posterior.count_direct_calls(TRACING_CALLS)
    term.try_compiling()
    if term is posterior.likelihood and term.compiled is None and posterior.plan.durations:
        # This also sends a small first batch to the workers, if it is slow.
        term.seconds_a_row = min(posterior.plan.durations)
        posterior.plan.foretell(term.seconds_a_row, posterior.workers)
    if not term.has_solver:
        term.check(points[:COMPARED_DRAWS], _forgiven(posterior), relative=1e-6)


def _checked_values(posterior: Posterior, term: Term, points: Array) -> Array | None:
    """The term's values, or None if its compiled form has proved wrong."""
    forgive = _forgiven(posterior)
    values = term.values(points, forgive)
    ranked = np.argsort(np.nan_to_num(values, nan=-np.inf))
    if not term.has_solver:
        # Agreement at ordinary points says little about the rejected ones and the best.
        unusual = np.flatnonzero(~(values < np.inf))[:3], np.flatnonzero(values == -np.inf)[:3], ranked[-2:]
        return values if term.check(points[np.concatenate(unusual)], forgive, relative=1e-6) else None
    failed = np.flatnonzero(~(values[: FIRST_DRAWS[False]] < np.inf))
    asked = np.union1d(failed[:ASKED_DRAWS], np.arange(min(ASKED_DRAWS, len(points))))
    true = term.by_user(points[asked], forgive)
    best = ranked[-BEST_DRAWS:]
    best = best[values[best] > -np.inf]
    rivals = asked[true > (values[best[0]] if best.size else -np.inf)]
    if not term.check(points[np.union1d(best, rivals)], forgive, LOOSELY):
        return None
    # That our solver has failed is no fault of the model, unless the user's function fails there too.
    values = np.where(values < np.inf, values, -np.inf)
    is_shared = np.isin(asked, failed) & ~(true < np.inf)
    values[asked[is_shared]] = true[is_shared]
    return values


def _sound_values(posterior: Posterior, term: Term, points: Array) -> Array:
    posterior.require_room(len(points) if term is posterior.likelihood else 0)
    if (values := _checked_values(posterior, term, points)) is None:
        values = term.values(points, _forgiven(posterior))
    posterior.evaluations += len(points) if term is posterior.likelihood else 0
    bad = ~(values < np.inf)
    if bad.any() and posterior.plan.is_surrogate and not posterior.failure:
        try:
            term.box.call(points[np.argmax(bad)])
        except LikelihoodError as error:
            posterior.failure = f"{str(error).rstrip('.')}."
    if bad.any() and posterior.model.on_nan == "raise" and not posterior.failure:
        row = int(np.argmax(bad))
        raise LikelihoodError(
            f"The {term.box.role} is {'NaN' if np.isnan(values[row]) else '+inf'} at "
            f"{posterior.layout.describe(points[row])}, and at {bad.sum() - 1} more of {len(points)} prior "
            f"draws. {NAN_ADVICE}{SIGN_ADVICE if values[row] == np.inf else ''}"
        )
    return np.where(bad, -np.inf, values)


def _check_gradient(posterior: Posterior, gradient: UserGradient) -> None:
    """Compare the user's gradient with differences of the likelihood, at the best prior draws."""
    points = posterior.screened.points[np.argsort(-posterior.screened.values)[:GRADIENT_POINTS]]
    scales = posterior.local_scales(points[0])
    given = gradient(points)
    # Two step sizes measure the numerical derivative's own error.
    coarse, fine = (
        posterior.numerical_gradient(posterior.terms[-1], points, h * scales) for h in (1e-3, 1e-4)
    )
    noise = 1e-10 * np.abs(posterior.log_likelihood(points))[:, None]
    allowed = 1e-3 * np.abs(fine) + 10 * np.abs(coarse - fine) + (1e-5 + noise) / scales
    wrong = ~(np.abs(given - fine) <= allowed)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        names = ", ".join(repr(posterior.layout.labels[index]) for index in np.flatnonzero(wrong.any(axis=0)))
        raise LikelihoodError(
            f"The gradient is wrong for {names}. At {posterior.layout.describe(points[row])} it gives "
            f"{given[row, column]:.6g} for {posterior.layout.labels[column]!r}, but the log-likelihood's slope is "
            f"{fine[row, column]:.6g}."
        )
