"""The verb `compare`."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from batcore.analysis.evidence import evidence
from batcore.analysis.p_value import at_mode
from batcore.errors import ConvergenceWarning, InputError, ModelError, UnknownNameError, suggest, warn
from batcore.model.likelihoods.statistic import Statistic
from batcore.model.model import Model, parameters_of
from batcore.model.other_tools import missing_constant
from batcore.results.comparison import Comparison
from batcore.results.evidence import Evidence
from batcore.results.p_value import PValue
from batcore.results.record import model_of
from batcore.results.result import Result
from batcore.run.calling import find_backend
from batcore.run.pool import Pool, open_pool
from batcore.run.repeats import quietly
from batcore.run.seeds import resolve_seed, seed_of_run

Rival = Model | Result | Evidence


def compare(
    models: Sequence[Rival] | Mapping[str, Rival],
    *,
    prior: Sequence[float] | Mapping[str, float] | None = None,
    backend: str = "importance",
    p_values: bool = True,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    options: Mapping[str, Any] | None = None,
    **backend_options: Any,
) -> Comparison:
    """Weigh models of the same data against each other by their evidences.

    Parameters
    ----------
    models
        Two or more, as a dict by name or as a list, in which each goes by its own name. Each is a `Model`,
        a `Result` or an `Evidence`. A result's evidence and p-value are used if it holds them, and are
        otherwise computed from its model.
    prior
        The models' prior probabilities, by name or in order. They are normalised, and equal by default.
    backend, options, **backend_options
        The integrator and its options, as for `evidence`.
    p_values
        Whether to compute the p-value of each model that can simulate data.
    seed, workers, executor
        As for `sample`.

    Raises
    ------
    ModelError
        If the likelihoods may lack different constants, as those from `from_minuit` can.

    Warns
    -----
    ConvergenceWarning
        If an evidence has not converged, or if the models hold different data.

    Examples
    --------
    >>> x, y = [0, 1, 2, 3], [0.1, 1.2, 1.9, 3.1]
    >>> level = bat.Model(bat.GraphFit(lambda x, a: a, x, y, 0.3), {"a": (0, 5)}, name="level")
    >>> slope = bat.Model(bat.GraphFit(lambda x, b: b * x, x, y, 0.3), {"b": (0, 5)}, name="slope")
    >>> bat.compare([level, slope], seed=1).discovery("level", threshold=1e-4)
    True
    """
    rivals, seed = _by_name(models), resolve_seed(seed)
    shares = _prior_shares(prior, list(rivals))
    _, options = find_backend("integrator", backend, options, backend_options, compare)
    for name, rival in rivals.items():
        require_evidence(rival, f"The evidence of {name!r}")
    require_same_constant(rivals)
    evidences, tests = {}, {}
    with open_pool(workers, executor) as pool, quietly():
        for index, (name, rival) in enumerate(rivals.items()):
            own_seed = seed_of_run(seed, index)
            evidences[name] = evidence_of(rival, backend, options, own_seed, pool)
            if test := _p_value_of(rival, p_values, own_seed, pool):
                tests[name] = test
    if not any(shares[name] > 0 and z.log_evidence > -math.inf for name, z in evidences.items()):
        raise ModelError("The data are impossible under every one of these models.")
    problems = [f"The evidence of {name}: {text}" for name, z in evidences.items() for text in z.problems]
    problems += _different_data(rivals)
    if problems:
        warn(f"The comparison cannot be trusted. {' '.join(problems)}", ConvergenceWarning)
    return Comparison(evidences, shares, tests, tuple(problems))


def require_evidence(rival: Rival, purpose: str) -> None:
    """Refuse, before any work is done, what has no evidence and cannot be given one."""
    if isinstance(rival, Evidence) or (isinstance(rival, Result) and rival.evidence):
        return
    model = model_of(rival, purpose) if isinstance(rival, Result) else rival
    if model.log_evidence is None:
        parameters_of(model).priors.require_proper(purpose)


def require_same_constant(rivals: Mapping[str, Rival]) -> None:
    """A constant that is dropped from ln L is dropped from ln Z, and cancels only if all the models drop it."""
    constants = {}
    for name, rival in rivals.items():
        known, model = rival.evidence if isinstance(rival, Result) else rival, _model_of(rival)
        if isinstance(known, Evidence):
            constants[name] = known.info.get("missing_constant")
        elif model is not None:
            constants[name] = missing_constant(model.likelihood)
    first = next(iter(constants), "")
    for name, constant in constants.items():
        if constant != constants[first]:
            raise ModelError(
                f"The evidences of {first!r} and {name!r} cannot be compared: iminuit's costs drop constants, and "
                "these two may not drop the same one. Use one kind of cost on the same data for both, or one cost "
                "with some parameters fixed, or write both log-likelihoods in full for Model."
            )


def evidence_of(
    rival: Rival, backend: str, options: Mapping[str, Any], seed: int, pool: Pool | None
) -> Evidence:
    if isinstance(rival, Evidence):
        return rival
    if isinstance(rival, Model):
        return evidence(rival, backend, seed=seed, executor=pool, options=options)
    return rival.evidence or evidence(
        model_of(rival, "The evidence"), backend, result=rival, seed=seed, executor=pool, options=options
    )


def _p_value_of(rival: Rival, compute: bool, seed: int, pool: Pool | None) -> PValue | None:
    if isinstance(rival, Result) and rival.p_value:
        return rival.p_value
    model = _model_of(rival)
    if not compute or model is None or model.simulate is None:
        return None
    if not model.priors and not math.isfinite(evidence(model).log_evidence):
        return None
    return at_mode(model, rival if isinstance(rival, Result) else None, None, seed, pool)


def _model_of(rival: Rival) -> Model | None:
    return rival if isinstance(rival, Model) else rival.model if isinstance(rival, Result) else None


def _by_name(models: Any) -> dict[str, Rival]:
    if isinstance(models, Mapping):
        pairs = [(str(name), rival) for name, rival in models.items()]
    elif isinstance(models, Iterable) and not isinstance(models, str | Result):
        pairs = [(getattr(rival, "name", None) or f"model {n}", rival) for n, rival in enumerate(models, 1)]
    else:
        raise InputError(f"models must be a list or a dict by name, but is one {type(models).__name__}.")
    rivals: dict[str, Rival] = {}
    for name, rival in pairs:
        if not isinstance(rival, Rival):
            raise InputError(
                f"{name!r} must be a Model, a Result or an Evidence, but is {type(rival).__name__}."
            )
        if name in rivals:
            raise InputError(f"Two models are named {name!r}. Rename one, or give them as a dict by name.")
        rivals[name] = rival
    if len(rivals) < 2:
        raise InputError(f"A comparison needs at least two models, but got {len(rivals)}.")
    return rivals


def _prior_shares(prior: Any, names: list[str]) -> dict[str, float]:
    if prior is None:
        prior = [1.0] * len(names)
    if isinstance(prior, Mapping):
        for name in prior:
            if name not in names:
                raise UnknownNameError(f"prior names {name!r}, which is no model. {suggest(name, names)}")
        prior = [prior[name] for name in names if name in prior]
    weights = list(prior) if isinstance(prior, Iterable) else []
    if len(weights) != len(names):
        raise InputError(f"prior must give one probability for each of the models: {', '.join(names)}.")
    if not all(isinstance(w, numbers.Real) and 0 <= float(w) < math.inf for w in weights) or not any(weights):
        raise InputError(
            f"The models' priors must be numbers, none negative and not all 0, but are {weights}."
        )
    return {name: float(weight / sum(weights)) for name, weight in zip(names, weights, strict=True)}


def _different_data(rivals: Mapping[str, Rival]) -> list[str]:
    """Evidences are probabilities of the data, so they can be compared only where the data are the same."""
    held = {}
    for name, rival in rivals.items():
        model = _model_of(rival)
        if model and not (statistic := Statistic(model.likelihood)).plain_terms:
            held[name] = np.sort(np.concatenate([data.values.ravel() for data in statistic.data_sets]))
    first = next(iter(held), "")
    return [
        f"{name} and {first} hold different data, so their evidences cannot be compared."
        for name, values in held.items()
        if values.shape != held[first].shape or not np.allclose(values, held[first], rtol=1e-6, atol=0)
    ]
