"""Chains in GetDist's format, which CosmoMC and cobaya write too.

A row has a weight, minus the log-posterior, and the parameters. The files of one run share a root name. GetDist keeps
the names in ROOT.paramnames and the ranges in ROOT.ranges; cobaya, in a first line and in ROOT.updated.yaml.
"""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from batcore.errors import DataError, FileError
from batcore.io.chains import cobaya_settings
from batcore.io.chains.run import Chain, Run
from batcore.io.chains.text import TextChain, head, numbered_files, settings_lines
from batcore.io.numerals import parse_number

_ENDING = re.compile(
    r"\.(txt|paramnames|ranges|properties\.ini|(updated|input)\.(ya?ml|dill_pickle)|progress|checkpoint|covmat|inputparams)$"
)
_NUMBER = re.compile(r"[._][0-9]+$")
_COBAYA_NAMES = re.compile(r"#?\s*weight\s+minuslogpost\s")
_SAMPLER_COLUMN = re.compile(r"(minuslogprior|chi2)(__.+)?")
# No Markov chain climbs at every one of this many steps, and then goes on to hold weights that are no counts.
_FEWEST_SORTED = 100
# Columns of seven digits give a temperature to far better than this.
_SAME_TEMPERATURE = 1e-3


def files_of(path: Path) -> tuple[Path, list[Path]] | None:
    """The root name and the chains of the run that has this file or root name."""
    # Given only a folder for its output, cobaya writes 1.txt, 2.txt and updated.yaml there.
    folder = path.parent if re.fullmatch(r"[0-9]+\.txt|updated\.yaml", path.name) else path
    if os.path.isfile(folder / "updated.yaml") and (files := numbered_files(folder, "", ".txt")):
        return folder, files
    roots = [path]
    if os.path.isfile(path):
        if not _ENDING.search(path.name):
            return (path, [path]) if _has_names(path) else None
        stem = _ENDING.sub("", path.name)
        stems = [stem, _NUMBER.sub("", stem)] if path.suffix == ".txt" else [stem]
        roots = [path.parent / each for each in dict.fromkeys(stems)]
    described = [root for root in roots if _beside(root, ".paramnames", ".updated.yaml")]
    root = described[0] if described else roots[-1]
    files, single = numbered_files(root.parent, f"{re.escape(root.name)}[._]", ".txt"), _beside(root, ".txt")
    if single and (single == path or not files):
        files = [single]
    if described and not files:
        raise FileError(
            f"There are no chains of {root}: no file is named like {root.name}_1.txt or {root.name}.1.txt."
        )
    if described or any(map(_has_names, files)):
        return root, files
    if files and not os.path.isfile(path):
        raise FileError(
            f"There is no file {root}.paramnames, which would name the columns of {files[0].name}."
        )
    return None


def roots_in(folder: Path) -> list[Path]:
    described = (*folder.glob("*.paramnames"), *folder.glob("*.updated.yaml"))
    return [folder / _ENDING.sub("", file.name) for file in described]


def is_description(path: Path) -> bool:
    return path.suffix != ".txt" and bool(_ENDING.search(path.name))


def read(root: Path, files: Sequence[Path]) -> Run:
    return read_listed([root] * len(files), files)


def read_listed(roots: Sequence[Path], files: Sequence[Path]) -> Run:
    """Read each file by the names of its own root. The ranges are those of the first."""
    root, run = roots[0], Run("GetDist", roots[0].name)
    tempered = {}
    for its_root, file in zip(roots, files, strict=True):
        chain, temperature = _chain(its_root, file, run)
        run.add(chain)
        if abs(temperature - 1) > _SAME_TEMPERATURE:
            tempered[chain.source] = temperature
    if tempered:
        _cool(run, tempered)
    if ranges := _beside(root, ".ranges"):
        run.bounds = _ranges(ranges, run.notes)
    elif settings := _beside(root, ".updated.yaml", ".updated.yml", ".input.yaml"):
        cobaya_settings.read_into(run, settings)
    else:
        lacking = ".updated.yaml" if run.program == "cobaya" else ".ranges"
        run.notes.append(f"There is no file {root.name}{lacking}, so the parameters' ranges are unknown.")
    if _says_unordered(root) or any(map(_is_sorted_by_likelihood, run.chains)):
        run.is_ordered = False
    return run


def _chain(root: Path, file: Path, run: Run) -> tuple[Chain, float]:
    text = TextChain(file, run.notes)
    if _has_names(file):
        first = min([*text.comments, *text.lines], default=0)
        names = (text.comments.get(first) or text.lines.pop(first, "")).split()[2:]
        run.program, named_in = "cobaya", "its first line"
        own = {name for name in names if _SAMPLER_COLUMN.fullmatch(name)}
    elif listing := _beside(root, ".paramnames"):
        starred = [words[0] for words in _words(listing).values()]
        names, named_in = [name.removesuffix("*") for name in starred], listing.name
        run.derived |= {name[:-1] for name in starred if name.endswith("*")}
        own = {name for name in run.derived if _SAMPLER_COLUMN.fullmatch(name)}
    elif text.lines:
        raise FileError(f"Neither a first line nor a file {root}.paramnames names the columns of {file}.")
    else:
        names, named_in, own = [], "", set()
    weights, depths, *columns = text.table(
        ["the weight", "minus the log-posterior", *names], None, named_in
    ).T
    text.require(
        (weights >= 0) & (weights < np.inf), weights, "the weight", "it must be finite and not negative"
    )
    values = dict(zip(names, columns, strict=True))
    statistics = {name: values.pop(name) for name in names if name in own}
    chain = Chain(str(file), values, weights, statistics | {"log_posterior": -depths})
    return chain, _temperature(depths, statistics)


def _temperature(depths: NDArray[Any], statistics: dict[str, NDArray[Any]]) -> float:
    """cobaya divides the log-posterior by a temperature, but not the prior and the χ² that it is made of."""
    if not {"minuslogprior", "chi2"} <= set(statistics) or len(depths) < 2:
        return 1.0
    with np.errstate(all="ignore"):
        ratios = (statistics["minuslogprior"] + statistics["chi2"] / 2) / depths
        low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    return float(middle) if high - low < _SAME_TEMPERATURE * middle else 1.0


def _cool(run: Run, temperatures: dict[str, float]) -> None:
    """Weigh the draws of a tempered posterior so that they stand for the posterior itself."""
    for chain in run.chains:
        temperature, tempered = temperatures.get(chain.source, 1.0), chain.statistics["log_posterior"]
        weights = chain.weights * np.exp((temperature - 1) * (tempered - tempered.max()))
        chain.weights = weights * chain.weights.sum() / weights.sum()
        chain.statistics["log_posterior"] = temperature * tempered
    run.notes.append(
        f"The chains were run at the temperature {max(temperatures.values()):.3g}, and are reweighted to 1."
    )


def _ranges(path: Path, notes: list[str]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for number, (name, *words) in _words(path).items():
        ends = [_end(word, infinity) for word, infinity in zip(words, (-math.inf, math.inf), strict=False)]
        if len(ends) < 2 or not ends[0] <= ends[1]:
            raise DataError(
                f"{path}, line {number}: expected a name, its lower end and its upper end, with N for none, but "
                f"found {' '.join([name, *words])[:60]!r}."
            )
        bounds[name] = ends[0], ends[1]
        if words[2:] and words[2].lower() in ("periodic", "t", "true"):
            notes.append(f"{name} is periodic, but is summed up as if its two ends were far apart.")
    return bounds


def _end(word: str, infinity: float) -> float:
    if word.lower().lstrip("+-") in ("n", "none", "inf"):
        return infinity
    return math.nan if "," in word else parse_number(word, ".")


def _says_unordered(root: Path) -> bool:
    properties = _beside(root, ".properties.ini")
    lines = settings_lines(properties) if properties else []
    return any(re.fullmatch(r"\s*sampler\s*=\s*(nested|uncorrelated)\s*", line) for line in lines)


def _is_sorted_by_likelihood(chain: Chain) -> bool:
    """Nested samplers write their points so, and then the last live ones in any order."""
    steps = np.diff(chain.statistics["log_posterior"][: len(chain.weights) // 2])
    climbs = len(steps) >= _FEWEST_SORTED and steps.min() >= 0 and steps.max() > 0
    return bool(climbs and np.any(chain.weights % 1))


def _has_names(file: Path) -> bool:
    return any(_COBAYA_NAMES.match(line) for line in head(file)[:1])


def _words(path: Path) -> dict[int, list[str]]:
    lines = enumerate(map(str.split, settings_lines(path)), 1)
    return {number: words for number, words in lines if words and not words[0].startswith("#")}


def _beside(root: Path, *endings: str) -> Path | None:
    names = [name for ending in endings for name in (f"{root}{ending}", f"{root}/{ending[1:]}")]
    return next((Path(name) for name in names if os.path.isfile(name)), None)
