"""The part of a report that ranks the systematics, for a model that looks like a measurement with some."""

from contextlib import suppress
from dataclasses import replace

from batcore import plot
from batcore.errors import InputError
from batcore.model.priors import Prior
from batcore.model.priors.flat import is_flat
from batcore.model.priors.mapped import map_of
from batcore.plot import ranking, sizes
from batcore.report.document import Gallery, Picture
from batcore.results.display import Block, Table, blocks_of
from batcore.results.folding import MOST_IN_FULL
from batcore.results.result import Result


def ranking_of(result: Result) -> tuple[list[Block], list[Gallery]]:
    """The quantity is the first scalar that its prior leaves free. At least half of the others must be constrained."""
    name = next((name for name, prior in result.priors.items() if _leaves_free(prior)), None)
    with suppress(InputError):
        if name is not None:
            found = result.impacts(name)
            if 2 * sum(entry.share is not None for entry in found) >= len(found):
                size = sizes.ranking([entry.name for entry in found.entries[: ranking.MOST_ROWS]])
                caption = f"Pulls, and impacts on {name}"
                picture = Picture(
                    caption, lambda fig: plot.impacts(result, name, fig=fig), size, is_wide=True
                )
                remark = "Each bar is the shift when that parameter moves by its posterior rms."
                return [_shortened(block) for block in blocks_of(found)], [
                    Gallery("Impacts", remark, [picture])
                ]
    return [], []


def _shortened(block: Block) -> Block:
    if not isinstance(block, Table) or len(block.rows) <= MOST_IN_FULL:
        return block
    return replace(
        block, rows=block.rows[:MOST_IN_FULL], title=f"The largest {MOST_IN_FULL} of {len(block.rows):,}"
    )


def _leaves_free(prior: Prior) -> bool:
    """Flat, or falling from its lower end, as the usual priors of a signal do."""
    if prior.shape or map_of(prior):
        return False
    return is_flat(prior) or bool(
        prior.log_density(prior.quantile(1e-3)) > prior.log_density(prior.quantile(0.1))
    )
