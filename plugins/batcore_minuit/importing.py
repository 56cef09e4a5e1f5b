"""From a `Minuit` to a `Model`.

A cost is χ² or a multiple of −ln L, and ln L = −cost / (2 errordef) up to a constant. Each part of a sum of costs is
written again from its data where we know how, and that form is kept only if it follows the cost near the fit's values.
Otherwise the cost itself is called.
"""

import functools
import hashlib
import inspect
import keyword
import operator
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from iminuit import Minuit
from iminuit import cost as costs
from iminuit.util import describe

from batcore.plugin import Array, CountFit, Flat, GraphFit, Model, ModelError, suggest

# The points near the fit's values at which a cost and its new form are compared, and how well they must agree in ln L.
PROBES, TOLERANCE = 6, 1e-6

# A function of the cost's parameters by position.
Positional = Callable[..., Any]
# What a user's own cost leaves out cannot be known, so each is told from all others by a name made for it.
_OWN_COSTS: list[tuple[Any, str]] = []


def import_fit(minuit: Any, priors: Mapping[Any, Any] | None, settings: Mapping[str, Any]) -> Model:
    if not isinstance(minuit, Minuit):
        raise ModelError(
            f"from_minuit takes an iminuit.Minuit, but got {type(minuit).__name__}. A cost needs one first, for its "
            "parameters' values and limits: from_minuit(Minuit(cost, ...))."
        )
    probes = _probes(minuit)
    ready: list[Any] = []
    plain: list[tuple[Positional, tuple[str, ...]]] = []
    constants = []
    for cost, its_names, call, errordef in _parts(minuit):
        function = _scaled(call, -0.5 / errordef)
        points = [[probe[name] for name in its_names] for probe in probes]
        if fit := _checked(_ready_likelihood, cost, its_names, function, points):
            ready.append(fit)
            continue
        forms = (_checked(rewrite, cost, its_names, function, points) for rewrite in (_unbinned, _templates))
        rewritten = next(filter(None, forms), None)
        plain.append((_by_position(rewritten, its_names) if rewritten else function, its_names))
        constants.append(_constant_of(cost) + f" over {errordef:g}" * (errordef != 1))
    terms: list[Any] = [*ready, _joined(plain, " + ".join(sorted(constants)))] if plain else ready
    return Model(
        functools.reduce(operator.add, terms), _priors(minuit, {} if priors is None else priors), **settings
    )


def _priors(minuit: Minuit, given: Any) -> dict[Any, Any]:
    """The given priors, and Minuit's limits for the rest, in the order of its parameters."""
    if not isinstance(given, Mapping):
        raise ModelError(f"priors must be a dict by name, such as {{'x': (0, 1)}}, but is {given!r:.80}.")
    keys = {name: key for key in given for name in (key if isinstance(key, tuple) else (key,))}
    # Without a signature, Model cannot tell a misspelt name from a parameter.
    if not all(map(_is_plain_name, minuit.parameters)) and (unknown := set(keys) - set(minuit.parameters)):
        name = unknown.pop()
        raise ModelError(
            f"There is a prior for {name!r}, but no such parameter. {suggest(name, minuit.parameters)}"
        )
    own = {keys.get(parameter.name, parameter.name): _prior(parameter) for parameter in minuit.params}
    return own | dict(given)


def _prior(parameter: Any) -> Any:
    lower, upper = parameter.lower_limit, parameter.upper_limit
    if parameter.is_fixed or parameter.is_const:
        return parameter.value
    return Flat(lower=lower, upper=upper) if lower is None or upper is None else (lower, upper)


def _probes(minuit: Minuit) -> list[dict[str, float]]:
    """The fixed parameters move too, since `priors` may free them."""
    values, errors, limits = (
        np.array(view, dtype=float) for view in (minuit.values, minuit.errors, minuit.limits)
    )
    moved = values + errors * np.random.default_rng(0).uniform(-1, 1, (PROBES, len(values)))
    points = np.where((limits[:, 0] < moved) & (moved < limits[:, 1]), moved, values)
    return [dict(zip(minuit.parameters, point, strict=True)) for point in points]


def _parts(minuit: Minuit) -> list[tuple[Any, tuple[str, ...], Positional, float]]:
    """Each cost of a sum, with its parameters' names, the way to call it, and its errordef."""
    names, wrapper = tuple(minuit.parameters), minuit.fcn
    # iminuit has no public way back to the cost. Without these two names its wrapper is called, as a black box.
    cost, takes_array = getattr(wrapper, "_fcn", None), getattr(wrapper, "_array_call", None)
    if cost is None or takes_array is None:
        cost, takes_array = wrapper, True
    if takes_array:
        return [(cost, names, lambda *values: cost(np.array(values)), minuit.errordef)]
    if type(cost) is costs.CostSum and len(own_names := describe(cost)) == len(names):
        renamed = dict(zip(own_names, names, strict=True))
        return [
            (part, tuple(renamed[name] for name in describe(part)), part, part.errordef * minuit.errordef)
            for part in cost
            if type(part) is not costs.Constant
        ]
    return [(cost, names, cost, minuit.errordef)]


def _checked(
    rewrite: Callable[..., Any],
    cost: Any,
    names: Sequence[str],
    function: Positional,
    points: list[list[float]],
) -> Any:
    """The rewritten cost, if there is one and it differs from the log-likelihood `function` by a constant."""
    try:
        with np.errstate(all="ignore"):
            if (found := rewrite(cost, names)) is None:
                return None
            true = np.array([function(*point) for point in points])
            gaps = true - [found(**dict(zip(names, point, strict=True))) for point in points]
            # The differences are compared as well as their size allows, so that a small scale cannot hide a factor.
            allowed = min(TOLERANCE, 1e-3 * np.ptp(true)) + 1e-10 * np.abs(true).max()
            return found if np.ptp(gaps) < allowed else None
    except Exception:
        # Data or a model that our form cannot take, such as counts that are not whole. The cost itself may.
        return None


def _ready_likelihood(cost: Any, names: Sequence[str]) -> Any:
    """A fit that has its constants, and that can be plotted, simulated and given a p-value."""
    if type(cost) is costs.LeastSquares and cost.loss == "linear":
        kept = _unmasked(cost)
        curve = _taking(_curve(cost.model, names), names, cost.model, first=True)
        return GraphFit(curve, cost.x[..., kept].copy(), cost.y[kept].copy(), cost.yerror[kept].copy())
    if type(cost) is costs.ExtendedBinnedNLL and np.ndim(cost.n) == 1:
        edges, kept = np.array(cost.xe), _unmasked(cost)
        centres = (edges[:-1] + edges[1:]) / 2
        curve = _taking(
            _bin_contents(cost.scaled_cdf, edges, centres, names), names, cost.scaled_cdf, first=True
        )
        return CountFit(curve, centres[kept], cost.n[kept].copy())
    return None


def _curve(model: Positional, names: Sequence[str]) -> Callable[..., Any]:
    return lambda x, /, **values: model(x, *[values[name] for name in names])


def _bin_contents(cdf: Positional, edges: Array, centres: Array, names: Sequence[str]) -> Callable[..., Any]:
    def contents(x: Any, /, **values: Any) -> Any:
        """At a bin's centre, its content. Between the centres the bin slides along, which gives a smooth curve."""
        bins = np.searchsorted(edges[1:-1], x)
        lower, upper = (edges[bins + side] + (x - centres[bins]) for side in (0, 1))
        ends = cdf(np.concatenate([lower, upper]), *[values[name] for name in names])
        return np.maximum(ends[len(lower) :] - ends[: len(lower)], 0.0)

    return contents


def _unbinned(cost: Any, names: Sequence[str]) -> Callable[..., Any] | None:
    """iminuit sorts the terms before it adds them, which would take most of a compiled run's time."""
    if type(cost) not in (costs.UnbinnedNLL, costs.ExtendedUnbinnedNLL):
        return None
    events, is_extended = cost.data[_unmasked(cost)].copy(), type(cost) is costs.ExtendedUnbinnedNLL
    # The public `scaled_pdf` leaves out the integral, and `pdf` hides whether the model gives logarithms.
    model, is_log = cost._model, cost._log  # noqa: SLF001

    def log_likelihood(**values: Any) -> Any:
        returned = model(events, *[values[name] for name in names])
        integral, densities = returned if is_extended else (0.0, returned)
        return np.sum(densities if is_log else np.log(densities + np.finfo(float).tiny)) - integral

    return log_likelihood


def _templates(cost: Any, names: Sequence[str]) -> Callable[..., Any] | None:
    """iminuit picks out the bins that expect something, and a length that varies does not compile."""
    if type(cost) is not costs.Template:
        return None
    kept, factor = _unmasked(cost), -0.5 / cost.errordef
    counts, method = cost.n[kept].ravel(), cost._impl  # noqa: SLF001 - nothing public tells the method.
    stand_in = method(*np.ones((3, 1)))

    def log_likelihood(**values: Any) -> Any:
        means, errors = (np.ravel(part[kept]) for part in cost.prediction([values[name] for name in names]))
        total = method(*[np.where(means > 0, part, 1.0) for part in (counts, means, errors**2)])
        return factor * (total - stand_in * np.sum(np.where(means > 0, 0.0, 1.0)))

    return log_likelihood


def _unmasked(cost: Any) -> Any:
    return slice(None) if cost.mask is None else cost.mask


def _scaled(call: Positional, factor: float) -> Positional:
    return lambda *values: factor * call(*values)


def _by_position(function: Callable[..., Any], names: Sequence[str]) -> Positional:
    return lambda *values: function(**dict(zip(names, values, strict=True)))


def _joined(terms: list[tuple[Positional, tuple[str, ...]]], constant: str) -> Callable[..., Any]:
    def cost(**values: Any) -> Any:
        return sum(function(*[values[name] for name in names]) for function, names in terms)

    vars(cost)["missing_constant"] = constant
    return _taking(cost, list(dict.fromkeys(name for _, names in terms for name in names)), cost, first=False)


def _taking(function: Callable[..., Any], names: Sequence[str], like: Any, first: bool) -> Callable[..., Any]:
    """Give a function of any keywords a signature, so that a prior for another name is an error."""
    function.__name__ = getattr(like, "__name__", "model")
    if all(map(_is_plain_name, names)):
        kind = inspect.Parameter
        leading = [kind("_positions", kind.POSITIONAL_ONLY)] * first
        vars(function)["__signature__"] = inspect.Signature(
            [*leading, *(kind(n, kind.KEYWORD_ONLY) for n in names)]
        )
    return function


def _is_plain_name(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)


def _constant_of(cost: Any) -> str:
    """A name that two costs share only if they drop the same constant: one that depends on the data alone."""
    kind = type(cost)
    if kind is costs.NormalConstraint:
        arrays = [cost.value, cost.covariance]
    elif kind in (costs.UnbinnedNLL, costs.ExtendedUnbinnedNLL, costs.BinnedNLL, costs.ExtendedBinnedNLL):
        arrays = [cost.data[_unmasked(cost)]]
    elif kind is costs.LeastSquares and isinstance(cost.loss, str):
        arrays = [cost.y[_unmasked(cost)], cost.yerror[_unmasked(cost)], np.array(cost.loss == "linear")]
    else:
        known = [
            name for other, name in _OWN_COSTS if other is cost or (inspect.ismethod(cost) and other == cost)
        ]
        if not known:
            _OWN_COSTS.append((cost, f"{getattr(cost, '__name__', kind.__name__)} {uuid.uuid4().hex[:8]}"))
        return known[0] if known else _OWN_COSTS[-1][1]
    digest = hashlib.sha256(b"".join(np.asarray(array, dtype="<f8").tobytes() for array in arrays))
    return f"{kind.__name__} {digest.hexdigest()[:8]}"
