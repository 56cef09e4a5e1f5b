"""Another program's chains, with their weights and unequal lengths, as equally weighted draws with a verdict.

A row of weight 3 becomes three draws in a row, so the autocorrelation, and with it the ESS, allows for the repeats.
Weights that are no small counts are resampled in the same order. Every row counts by its weight, whichever chain it
is in, as in GetDist (Lewis, arXiv:1910.13970).
"""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from batcore.errors import DataError, FileError, InputError, ModelError
from batcore.io import limits
from batcore.io.chains import Chain, Run
from batcore.io.chains.run import UNNAMED
from batcore.model.layout import Layout
from batcore.results import foreign_checks
from batcore.results.findings import Finding, distinct, note, some_of
from batcore.results.foreign_draws import divergence_findings, judged_draws
from batcore.results.record import Record, columns_of, shape_of
from batcore.results.verdict import judge_draws
from batcore.results.weighted import Weighted
from batcore.stats.diagnostics import weights_ess
from batcore.stats.types import Array
from batcore.stats.weights import resample

# More draws than this for each row would only repeat it further. Large files get fewer, to stay near 160 MB.
MOST_DRAWS_A_ROW, MOST_VALUES = 10, 20_000_000
# Samplers write six digits or more, so a value at a bound may pass it by this share.
ROUNDING = 1e-5
# What `judge_draws` can find, and so what is found afresh once the draws have changed.
_OF_DRAWS = ("too_short", "stuck", "r_hat", "ess", "tail_ess", "heavy_tail", "burn_in")


def checked_burn(burn: Any) -> float:
    if not (isinstance(burn, numbers.Real) and 0 <= float(burn) < 1):
        raise InputError(
            f"burn is the share of each chain to drop, from 0 to below 1, such as 0.3, but is {burn!r}."
        )
    return float(burn)


def from_run(run: Run, burn: float, layout: Layout | None = None) -> Record:
    """Return the judged draws. A model's `layout` names the parameters of a file that has only their positions."""
    notes = list(run.notes)
    if not run.chains:
        raise FileError(f"There are no draws to read. {' '.join(notes)}")
    chains = [_burnt(chain, burn) for chain in run.chains] if run.is_ordered else _shuffled(run, burn, notes)
    if layout and not run.has_names:
        chains = [_named(chain, layout) for chain in chains]
    names = _usable_names(chains, run.derived, notes)
    sampled = [name for name in names if name not in run.derived] or names
    weights = _joined([{"": chain.weights} for chain in chains], chains)[""]
    values = _joined([{name: chain.values[name] for name in names} for chain in chains], chains)
    statistics = _joined([chain.statistics for chain in chains], chains)
    log_posterior = statistics.pop("log_posterior", None)
    if log_posterior is not None and not (np.isfinite(log_posterior).all() and np.ptp(log_posterior) > 0):
        log_posterior = None
    bounds = _bounds(run.bounds, values, notes)

    rows = _rows(chains, weights, sum(array[0].size for array in values.values()), notes)
    draws = {name: array[rows] for name, array in values.items()}
    ess_limits = foreign_checks.ensemble_sizes(chains, names)
    weighted = None
    if np.ptp(weights) or weights[0] != 1:
        weighted = _originals(chains, values, weights, log_posterior)
        ess_limits = dict.fromkeys(columns_of(Record(draws)), weights_ess(np.log(weights)))
    record = judged_draws(
        draws, bounds, None if log_posterior is None else log_posterior[rows], run.name, ess_limits, sampled
    )
    found = foreign_checks.check(chains, sampled, burn, record.findings) if run.is_ordered else []
    found += divergence_findings(statistics)
    info = {"backend": run.program, "files": [chain.source for chain in chains], "burn": burn}
    return dataclasses.replace(
        record,
        findings=distinct([*found, *record.findings, *(note("imported", text) for text in notes)]),
        weighted=weighted,
        statistics={name: array[rows] for name, array in statistics.items()},
        info=info,
    )


def without_start(record: Record, burn: float) -> Record:
    """Drop the first share of each chain of a saved result, and judge the rest."""
    if record.info.get("backend") == "emcee":
        raise InputError(
            "In a saved result each chain of emcee holds one walker after the other, so burn would drop walkers "
            "and not their first steps. Give burn when you load emcee's own file."
        )
    length = shape_of(record)[1]
    start = min(round(burn * length), length - 1)
    cut = dataclasses.replace(
        record,
        draws={name: values[:, start:] for name, values in record.draws.items()},
        log_posterior=None if record.log_posterior is None else record.log_posterior[:, start:],
        statistics={name: values[:, start:] for name, values in record.statistics.items()},
        weighted=None,
        ess_limits={label: (1 - burn) * limit for label, limit in record.ess_limits.items()},
        info={**record.info, "burn": burn},
    )
    findings: list[Finding] = [found for found in record.findings if found.code not in _OF_DRAWS]
    if cut.log_posterior is not None:
        findings += foreign_checks.burn_in([row[:, None] for row in cut.log_posterior], burn)
    return dataclasses.replace(cut, findings=(*judge_draws(cut), *findings))


def _burnt(chain: Chain, burn: float) -> Chain:
    """The share is one of rows, as in GetDist and cobaya. Rows of no weight go too."""
    steps = len(chain.weights) // chain.walkers
    chain = chain.rows(slice(min(round(burn * steps), steps - 1) * chain.walkers, None))
    if not chain.weights.any():
        raise DataError(f"Every weight in {chain.source} is 0{' after the burn-in' * bool(burn)}.")
    return chain if chain.weights.all() else chain.rows(chain.weights > 0)


def _shuffled(run: Run, burn: float, notes: list[str]) -> list[Chain]:
    if burn:
        raise InputError(
            f"{run.chains[0].source} holds weighted points, as of nested sampling, and no Markov chain. It has no "
            "burn-in, and dropping its first rows would bias the rest. Leave burn out."
        )
    notes.append(
        "These are weighted points, as of nested sampling, and no Markov chain. Their order is ignored, so "
        "only their effective number is judged, and not whether the run found the whole posterior."
    )
    chains = [_burnt(chain, 0) for chain in run.chains]
    for chain in chains:
        # Some nested samplers write −2 ln L in that column.
        del chain.statistics["log_posterior"]
    return [chain.rows(np.random.default_rng(0).permutation(len(chain.weights))) for chain in chains]


def _named(chain: Chain, layout: Layout) -> Chain:
    points = chain.values[UNNAMED]
    if points.shape[1] != layout.dim:
        raise ModelError(
            f"This is not the model of {chain.source}: that has {points.shape[1]} parameters, and the model has "
            f"{layout.dim} free ones. Give that model, or none."
        )
    others = {name: array for name, array in chain.values.items() if name not in (UNNAMED, *layout.shapes)}
    return dataclasses.replace(chain, values=layout.split(points) | others)


def _usable_names(chains: Sequence[Chain], derived: set[str], notes: list[str]) -> list[str]:
    names, spoilt = list(chains[0].values), []
    for name in names:
        if sources := [chain.source for chain in chains if not np.isfinite(chain.values[name]).all()]:
            if name not in derived:
                raise DataError(f"{sources[0]}: the parameter {name!r} is NaN or infinite in some rows.")
            spoilt.append(name)
    if len(spoilt) == len(names):
        raise DataError(f"{chains[0].source} holds no parameter whose draws are all finite numbers.")
    if spoilt:
        notes.append(f"Left out, for being NaN or infinite at some draws: {some_of(spoilt)}.")
    return [name for name in names if name not in spoilt]


def _joined(parts: Sequence[Mapping[str, Array]], chains: Sequence[Chain]) -> dict[str, Array]:
    """The rows of all chains end to end. An ensemble gives one walker after the other, as our own engine does."""

    def in_turn(array: Array, walkers: int) -> Array:
        return array.reshape(-1, walkers, *array.shape[1:]).swapaxes(0, 1).reshape(array.shape)

    return {
        name: np.concatenate([in_turn(part[name], c.walkers) for part, c in zip(parts, chains, strict=True)])
        for name in parts[0]
    }


def _bounds(
    ranges: Mapping[str, tuple[float, float]], values: dict[str, Array], notes: list[str]
) -> dict[str, tuple[float, float]]:
    """The ranges that hold the draws. Values that rounding has put outside are moved onto the bound."""
    bounds = {}
    for name, (lower, upper) in ranges.items():
        if name not in values or lower == upper or (lower, upper) == (-math.inf, math.inf):
            continue
        least, most = values[name].min(), values[name].max()
        if lower - ROUNDING * abs(lower) <= least and most <= upper + ROUNDING * abs(upper) and lower < upper:
            bounds[name], values[name] = (lower, upper), np.clip(values[name], lower, upper)
        else:
            notes.append(
                f"The draws of {name} run from {least:g} to {most:g}, outside its stated range of {lower:g} to "
                f"{upper:g}. That range is left out."
            )
    return bounds


def _rows(chains: Sequence[Chain], weights: Array, columns: int, notes: list[str]) -> Array:
    """For each chain and draw, its row among those of all chains."""
    most = len(weights) * min(MOST_DRAWS_A_ROW, max(MOST_VALUES // (columns * len(weights)), 1))
    are_counts = weights.max() <= most and not np.any(weights % 1)
    size = min(int(weights.sum()), most) if are_counts else most
    limits.check_fits_in_memory(chains[0].source, 8 * size * columns)
    picked = resample(weights / weights.max(), size, 0.5)
    ends = np.cumsum([len(chain.weights) for chain in chains])
    own, length = np.split(picked, np.searchsorted(picked, ends[:-1])), size // len(chains)
    if (shortest := min(map(len, own))) < (longest := max(map(len, own))):
        rest = size % len(chains)
        notes.append(
            f"The chains differ in length, from {shortest:,} to {longest:,} draws. The ends of the longer ones "
            f"fill up the shorter, so that all draws count{f' but the last {rest}' * bool(rest)}."
        )
    spare = np.concatenate([rows[length:] for rows in own])
    fillings = np.split(spare, np.cumsum([max(length - len(rows), 0) for rows in own]))
    return np.array(
        [np.concatenate([rows[:length], more]) for rows, more in zip(own, fillings, strict=False)]
    )


def _originals(
    chains: Sequence[Chain], values: Mapping[str, Array], weights: Array, log_posterior: Array | None
) -> Weighted:
    lengths = np.array([len(chain.weights) for chain in chains])[:, None]
    steps = np.arange(lengths.max())
    rows = lengths.cumsum(axis=0) - lengths + np.minimum(steps, lengths - 1)
    shares = np.where(steps < lengths, weights[rows] / weights.max(), 0)
    return Weighted(
        {name: array[rows] for name, array in values.items()},
        shares / shares.sum(),
        None if log_posterior is None else log_posterior[rows],
    )
