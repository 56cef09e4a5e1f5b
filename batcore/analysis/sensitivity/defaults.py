"""The variations that `sensitivity` makes unless it is given priors: each prior narrowed, and tilted both ways.

Each is a function of a parameter's level, its cumulative probability under the prior. For a joint or dependent prior
that is the level of its free coordinates, so the priors that it depends on stay as they are.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from batcore.model.linked_priors import LinkedPriors, Part
from batcore.model.model import Model, parameters_of
from batcore.results.prior_change import cuts_of, in_pieces, key_text
from batcore.results.record import shape_of
from batcore.results.result import Result
from batcore.stats.types import Array

# Both take draws by name. A ratio is the new prior's density over the old one's, and a level is given for each element.
Ratio = Callable[[Mapping[str, Array]], Array]
Level = Ratio

_DRAWS_FOR_CENTRE = 1000


def default_ratios(model: Model, result: Result) -> Iterator[tuple[str, Ratio, bool]]:
    """Each label and ratio, and whether the new prior is known to be normalised.

    A vector's elements are varied together, each by a share of the change.
    """
    priors, order = parameters_of(model).priors, list(model.priors)
    parts = getattr(priors, "parts", None) or [Part((n,), p, False) for n, p in model.priors.items()]
    rows = np.unravel_index(
        np.linspace(0, math.prod(shape_of(result)) - 1, _DRAWS_FOR_CENTRE).astype(int), shape_of(result)
    )
    some = {name: result.draws[name][rows] for name in order}
    mode = {name: np.asarray(result.mode[name])[None] for name in order if name in result.mode}
    for part in sorted(parts, key=lambda part: order.index(part.names[0])):
        name, size = key_text(part.names if part.is_taken_apart else part.key), math.prod(part.free.shape)
        if part.map and part.map.period:
            cuts = part.joined({name: cut[None] for name, cut in cuts_of(result).items()})
            level: Level = partial(_from_cut, part, cuts)
        elif part.map and part.map.is_discrete:
            level = partial(_middle_of_step, part)
        elif part.map:
            assert isinstance(priors, LinkedPriors)
            level = partial(in_pieces, partial(_of_free, priors, part))
        elif part.prior.proper:
            level = partial(_own, part)
        else:
            # A flat prior without ends has no quantiles, so it is tilted over the range of the draws.
            draws = part.joined({name: np.concatenate(result.draws[name]) for name in part.names})
            level = partial(_share_of_range, part, draws.min(axis=0), draws.max(axis=0))
        if part.prior.proper:
            # The mode of a mapped prior may lie where its free coordinates mean nothing, as at a spread of 0.
            has_mode = not part.map and set(part.names) <= set(mode)
            centre = np.median(level(mode if has_mode else some), axis=0)
            yield f"{name} narrowed", partial(_narrowed, level, centre, 0.5 ** (1 / size)), not part.map
        for word, slope in (("up", 1), ("down", -1)):
            yield f"{name} tilted {word}", partial(_tilted, level, slope / math.sqrt(size)), not part.map


def _own(part: Part, draws: Mapping[str, Array]) -> Array:
    return np.asarray(part.prior.cdf(part.joined(draws)))


def _from_cut(part: Part, cuts: Array, draws: Mapping[str, Array]) -> Array:
    assert part.map is not None
    return (_own(part, draws) - part.prior.cdf(part.map.forward(cuts)[0])) % 1


def _middle_of_step(part: Part, draws: Mapping[str, Array]) -> Array:
    return (_own(part, draws) + part.prior.cdf(part.joined(draws) - 1)) / 2


def _of_free(priors: LinkedPriors, part: Part, draws: Mapping[str, Array]) -> Array:
    assert part.map is not None
    with np.errstate(all="ignore"):
        free = part.map.inverse(part.joined(draws), *priors.arguments(part.map, draws))
    return np.asarray(part.free.cdf(np.nan_to_num(free)))


def _share_of_range(part: Part, low: Array, high: Array, draws: Mapping[str, Array]) -> Array:
    return (part.joined(draws) - low) / np.where(high > low, high - low, 1)


def _narrowed(level: Level, centre: Array, kept: float, draws: Mapping[str, Array]) -> Array:
    start, levels = centre * (1 - kept), level(draws)
    return _product(((levels >= start) & (levels <= start + kept)) / kept)


def _tilted(level: Level, slope: float, draws: Mapping[str, Array]) -> Array:
    return _product(1 + slope * (level(draws) - 0.5))


def _product(by_element: Array) -> Array:
    return by_element.reshape(len(by_element), -1).prod(axis=1)
