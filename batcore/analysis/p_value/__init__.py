"""The verb `p_value`."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.analysis.find_mode import find_mode
from batcore.analysis.p_value.simulated import (
    Tally,
    default_ensembles,
    observed_score,
    tally_along,
    tally_at,
)
from batcore.analysis.p_value.supplied import supplied_scores
from batcore.analysis.sample import sample
from batcore.errors import InputError, UnknownNameError, suggest, warn
from batcore.model.arguments import function_name
from batcore.model.black_box import numerical_scope
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.statistic import Statistic
from batcore.model.model import Model, parameters_of, require_model
from batcore.model.priors.flat import is_flat
from batcore.model.simulation import is_own_simulation, require_simulate
from batcore.plugin.options import whole_number
from batcore.results.marginal import estimates_of
from batcore.results.mode import Mode
from batcore.results.p_value import PValue
from batcore.results.result import Result
from batcore.run.given_starts import posterior_points
from batcore.run.pool import Pool, open_pool
from batcore.run.repeats import quietly
from batcore.run.seeds import resolve_seed

_BINS = 100
_MOST_POSTERIOR_DRAWS = 2_000
_SMALLEST_EXACT = 1e-300
# Below this, a test has rejected the model in spite of a fitted error scale.
_REJECTED = 0.01


def p_value(
    model: Model,
    *,
    mode: Mode | Result | Mapping[str, Any] | None = None,
    ensembles: Any = None,
    predictive: Result | bool = False,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> PValue:
    """Test the goodness of fit: how often the model, at its mode, gives data as unlikely as those observed.

    The statistic is the likelihood, as in Caldwell, Kollár and Kröninger, arXiv:0808.2552, except that an
    `UnbinnedFit` contributes its Anderson–Darling distance. As the mode was fitted to the same data,
    the value is biased upwards; `dof_corrected` allows for that.

    Parameters
    ----------
    model
        A model with a ready likelihood or with `simulate`; or any model, if `ensembles` holds data sets.
    mode
        Where to test: a `Mode`, a `Result` or a dict by name. By default, and for a result that has not
        converged, `find_mode` finds it.
    ensembles
        The number of data sets to simulate. By default Gaussian errors need none, as their p-value is exact,
        other ready likelihoods get up to 100,000 and `simulate` gets 5,000. Or data sets that were made
        elsewhere, at the mode: an array with one in each row; a list of arrays, likelihoods, tables or paths;
        or one table, or its path, that holds them all.
    predictive
        A `Result` of this model, or True to sample one. Each ensemble then has its own parameters, drawn
        from the posterior: the posterior-predictive p-value.
    seed, workers, executor
        As for `sample`.

    Warns
    -----
    BatWarning
        If the answer has problems, as when a fitted error scale leaves the test no power.

    Examples
    --------
    >>> fit = bat.CountFit(lambda x, s: s, [1, 2, 3, 4], [0, 40, 1, 39])
    >>> p = bat.p_value(bat.Model(fit, {"s": (0, 50)}), ensembles=10**6, seed=1)
    >>> print(p.is_upper_limit, f"{p.value:.1g}")
    True 3e-06
    """
    model, seed = require_model(model), resolve_seed(seed)
    with open_pool(workers, executor) as pool:
        if predictive is False or predictive is None:
            answer = at_mode(model, mode, ensembles, seed, pool)
        elif mode is not None:
            raise InputError("The predictive p-value draws its parameters, so it takes no mode.")
        else:
            answer = _predictive(model, predictive, ensembles, seed, pool)
    if answer.problems:
        warn(" ".join(answer.problems))
    return answer


def at_mode(model: Model, mode: Any, ensembles: Any, seed: int, pool: Pool | None) -> PValue:
    """Return the paper's p-value, without warning of its problems."""
    is_supplied = ensembles is not None and not isinstance(ensembles, numbers.Real)
    count = None if is_supplied else _count(model, ensembles)
    if mode is None or (isinstance(mode, Result) and not (mode.converged and mode.mode)):
        with quietly():
            mode = find_mode(model, seed=seed, executor=pool) if model.priors else {}
    parameters, statistic = _parameters(model, mode), Statistic(model.likelihood)
    observed = observed_score(statistic, parameters)
    points = statistic.data_points
    chi2 = statistic.chi2(parameters)
    if chi2 is not None and points and ensembles is None and not is_own_simulation(model):
        answer = _exact(chi2, points, observed)
    elif count is None:
        with numerical_scope():
            answer = _counted(Tally.of(supplied_scores(statistic, ensembles, parameters), observed), observed)
    else:
        answer = _counted(tally_at(model, parameters, count, seed, pool), observed)
    # The test needs the best curve, and not the parameters' errors.
    of_errors = {found.sentence for found in getattr(mode, "findings", ()) if found.code == "undetermined"}
    problems = tuple(text for text in getattr(mode, "problems", ()) if text not in of_errors)
    answer = dataclasses.replace(answer, chi2=chi2, problems=problems)
    if points:
        answer = _corrected(answer, model, statistic, points)
    return _with_caveats(answer, model, statistic, parameters)


def _predictive(model: Model, result: Any, ensembles: Any, seed: int, pool: Pool | None) -> PValue:
    if ensembles is not None and not isinstance(ensembles, numbers.Real):
        raise InputError("The predictive p-value simulates at each draw, so ensembles must be a number.")
    count = _count(model, ensembles)
    result = sample(model, seed=seed, executor=pool) if result is True else result
    points = posterior_points(model, result)
    rows = np.linspace(0, len(points) - 1, min(count, _MOST_POSTERIOR_DRAWS, len(points))).astype(int)
    draws: list[Parameters] = [parameters_of(model).values_at(point) for point in points[rows]]
    tallies = tally_along(model, draws, math.ceil(count / len(draws)), seed, pool)
    # Ensembles at one draw are alike, and so are draws that are close in a chain.
    ess = min(estimates_of(result[label]).usable_ess for label in parameters_of(model).layout.labels)
    independent = 1 / (1 / len(draws) + 1 / ess)
    answer = _counted(Tally.joined(tallies), 0.0, independent)
    if not answer.is_upper_limit:
        spread = np.std([tally.worse / tally.ensembles for tally in tallies])
        answer = dataclasses.replace(answer, error=float(spread / math.sqrt(independent)))
    answer = dataclasses.replace(answer, predictive=True, problems=result.problems)
    return _with_caveats(answer, model, Statistic(model.likelihood), draws[0])


def _count(model: Model, ensembles: Any) -> int:
    require_simulate(model)
    return default_ensembles(model) if ensembles is None else whole_number("ensembles", ensembles)


def _parameters(model: Model, mode: Any) -> Parameters:
    values = mode.values if isinstance(mode, Mode) else mode.mode if isinstance(mode, Result) else mode
    if not isinstance(values, Mapping):
        raise InputError(f"mode must be a Mode, a Result or a dict by name, but is {mode!r:.80}.")
    known = [*model.priors, *model.fixed]
    if missing := [name for name in model.priors if name not in values]:
        raise InputError(f"mode has no value for {', '.join(map(repr, missing))}.")
    for name, value in values.items():
        if name not in known and not isinstance(mode, Result):
            raise UnknownNameError(f"mode names {name!r}, which is no parameter. {suggest(name, known)}")
        if name in model.fixed and not np.array_equal(value, model.fixed[name]):
            raise InputError(f"mode has {name}={value}, but this model fixes it at {model.fixed[name]}.")
    point = parameters_of(model).layout.join(values)
    if not parameters_of(model).priors.contains(point):
        raise InputError(
            f"mode lies outside the priors' ranges: {parameters_of(model).layout.describe(point)}."
        )
    return parameters_of(model).values_at(point)


def _exact(chi2: float, points: int, observed: float) -> PValue:
    from scipy.special import chdtrc, chdtri

    value = float(chdtrc(points, chi2))
    grid = np.linspace(chdtri(points, 1e-6), chdtri(points, 1 - 1e-6), _BINS + 1)
    edges = observed + (chi2 - grid) / 2
    return PValue(
        max(value, _SMALLEST_EXACT),
        is_upper_limit=value < _SMALLEST_EXACT,
        observed=observed,
        edges=edges,
        density=np.diff(chdtrc(points, grid)) / np.maximum(np.diff(edges), _SMALLEST_EXACT),
    )


def _counted(tally: Tally, observed: float, independent: float | None = None) -> PValue:
    finite = tally.scores[np.isfinite(tally.scores)]
    span = (finite.min(), finite.max()) if finite.size else (observed, observed)
    margin = 0.5 if span[1] - span[0] < 1e-6 else 0.0
    bins = int(np.clip(math.sqrt(finite.size), 5, _BINS))
    counts, edges = np.histogram(finite, bins, (span[0] - margin, span[1] + margin))
    share = tally.worse / tally.ensembles
    # The error of a share near 1 is kept from vanishing, as that would mark it exact.
    shrunk = (tally.worse + 1) / (tally.ensembles + 2)
    return PValue(
        value=share or -math.expm1(math.log(0.05) / (independent or tally.ensembles)),
        error=math.sqrt(shrunk * (1 - shrunk) / tally.ensembles) if share else 0.0,
        is_upper_limit=not share,
        observed=observed,
        edges=edges,
        density=counts / np.diff(edges) / tally.scores.size,
        ensembles=tally.ensembles,
    )


def _corrected(answer: PValue, model: Model, statistic: Statistic, points: int) -> PValue:
    """Turn the p-value into a χ² of as many degrees of freedom as points, and test that with fewer."""
    from scipy.special import chdtrc, chdtri

    fitted = [prior for name, prior in model.priors.items() if statistic.takes(name)]
    # Fractions that add up to 1 have one free coordinate fewer than values.
    parts = getattr(parameters_of(model).priors, "parts", ())
    tied = sum(
        math.prod(part.prior.shape) - math.prod(part.free.shape)
        for part in parts
        if all(map(statistic.takes, part.names))
    )
    dof = points - sum(math.prod(prior.shape) for prior in fitted) + tied
    if dof <= 0:
        note = "There are no more data points than fitted parameters, so a large p-value says little."
        return dataclasses.replace(answer, dof=dof, notes=(note,))
    is_gaussian = answer.chi2 is not None and not answer.ensembles
    corrected = float(chdtrc(dof, answer.chi2 if is_gaussian else chdtri(points, answer.value)))
    note = (
        "The correction counts every fitted parameter as free, so it is too strong if priors constrain some."
    )
    is_constrained = statistic.plain_terms or model.log_prior or not all(map(is_flat, fitted))
    return dataclasses.replace(
        answer,
        dof=dof,
        dof_corrected=max(corrected, _SMALLEST_EXACT),
        notes=(note,) if is_constrained else (),
    )


def _with_caveats(answer: PValue, model: Model, statistic: Statistic, parameters: Parameters) -> PValue:
    problems, notes = list(answer.problems), list(answer.notes)
    with numerical_scope():
        problems += [problem for fit in statistic.fits for problem in fit.problems(**parameters)]
        scales = statistic.error_scales(parameters, model.priors)
    if scales and answer.value > _REJECTED:
        problems.append(
            f"The test has no power: the errors are fitted through {', '.join(map(repr, scales))}, which "
            "makes any curve look typical. Fix the errors to test the curve, or look at the residuals."
        )
    if statistic.fits and statistic.plain_terms and not is_own_simulation(model):
        names = ", ".join(map(function_name, statistic.plain_terms))
        notes.append(
            f"Plain functions cannot be simulated, so these terms of the sum are not tested: {names}."
        )
    return dataclasses.replace(
        answer, statistic=statistic.name, problems=tuple(dict.fromkeys(problems)), notes=tuple(notes)
    )
