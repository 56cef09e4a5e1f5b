"""The Markov chains of GetDist, cobaya, CmdStan and emcee: which program wrote a file, and which files belong to it."""

import os
from collections.abc import Sequence
from pathlib import Path

from batcore.errors import FileError, InputError
from batcore.io.chains import cmdstan, emcee_hdf, getdist
from batcore.io.chains.run import Chain, Run
from batcore.io.opening import file_and_part, kind_of, read_bytes

__all__ = ["Chain", "Run", "find_run", "listed_run"]


def find_run(path: Path, part: str | None) -> Run | None:
    """Read the run that has this file, or this root name, or that is alone in this folder. None if there is none."""
    if os.path.isfile(path) and (kind := kind_of(read_bytes(path, 8))):
        return emcee_hdf.read([(path, part)]) if kind == "hdf5" and emcee_hdf.is_chain(path) else None
    if part is not None:
        return None
    if os.path.isfile(path) and cmdstan.is_chain(path):
        return cmdstan.read_one(path)
    if not os.path.isfile(path) and (files := cmdstan.files_of(path)):
        return cmdstan.read(files)
    if found := getdist.files_of(path):
        return getdist.read(*found)
    roots = sorted({*getdist.roots_in(path), *cmdstan.roots_in(path)}) if os.path.isdir(path) else []
    if len(roots) > 1:
        raise FileError(f"The folder {path} holds several runs. Give one of {', '.join(map(str, roots))}.")
    return find_run(roots[0], None) if roots and not os.path.isdir(roots[0]) else None


def listed_run(paths: Sequence[str | os.PathLike[str]]) -> Run:
    """Read just these files, each as one chain of the same posterior."""
    if not paths:
        raise InputError("The list of files is empty. If it came from a pattern, no file matches that.")
    parts = [file_and_part(path) for path in paths]
    # A pattern such as run.* also matches the files that describe the chains.
    parts = [part for part in parts if not getdist.is_description(part[0])] or parts
    files = [file for file, _ in parts]
    kinds = {kind_of(read_bytes(file, 8)) for file in files}
    if kinds == {"hdf5"} and all(map(emcee_hdf.is_chain, files)):
        return emcee_hdf.read(parts)
    if kinds == {None} and not any(part for _, part in parts):
        if any(map(cmdstan.is_chain, files)):
            return cmdstan.read(files)
        found = [getdist.files_of(file) for file in files]
        roots = [one[0] for one, file in zip(found, files, strict=True) if one and file in one[1]]
        if len(roots) == len(files):
            return getdist.read_listed(roots, files)
    raise FileError(
        f"Cannot join {', '.join(map(str, files))}. Each file of a list must be a chain, and all of one "
        "program: GetDist, cobaya, CmdStan or emcee. Load other files one by one."
    )
