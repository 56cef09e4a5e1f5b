"""`batcore compare`, `report` and `cross-validate`: the commands that take saved results or chains."""

import itertools
import os
from pathlib import Path
from typing import Any

import click

import batcore as bat
from batcore.cli import options
from batcore.cli.console import Command, Outcome
from batcore.cli.options import given
from batcore.cli.run import cross_validate as on_engines
from batcore.errors import BatError, InputError


def _result_files(
    context: click.Context, parameter: click.Parameter, names: tuple[str, ...]
) -> tuple[str, ...]:
    """A folder that --out wrote stands for the result in it."""
    from batcore.cli.analysis import RESULT_FILE

    inside = [os.path.join(name, RESULT_FILE) for name in names]
    return tuple(file if os.path.isfile(file) else name for name, file in zip(names, inside, strict=True))


_files = click.argument("file", nargs=-1, required=True, callback=_result_files)
_burn = click.option(
    "--burn",
    type=click.FloatRange(0, 1, max_open=True),
    default=0,
    metavar="SHARE",
    help="Drop this share of each chain that is read from a file, such as 0.3.",
)


@click.command(cls=Command)
@click.argument("files", nargs=-1, required=True, callback=_result_files)
@click.option(
    "--prior",
    "priors",
    type=click.FloatRange(min=0),
    multiple=True,
    metavar="P",
    help="The prior probability of each model, once for each file. The default is equal ones.",
)
@options.out("the report")
@options.as_json
def compare(files: tuple[str, ...], priors: tuple[float, ...], out: Path | None, as_json: bool) -> Outcome:
    """Compare models by the evidences in their saved results.

    \b
    Example:
      batcore compare line/result.nc peak/result.nc

    `fit` and `run` save a result with its evidence when they are given --out. That folder may stand for it.
    """
    from batcore.cli.analysis import write_report

    if len(set(files)) < max(2, len(files)):
        raise InputError("Give two or more saved results to compare, each once.")
    if priors and len(priors) != len(files):
        raise InputError(f"Give --prior once for each of the {len(files)} files, in their order.")
    results = {file: bat.load(file) for file in files}
    for file, result in results.items():
        if result.evidence is None:
            raise InputError(
                f"{file} holds no evidence. Run `batcore fit` or `batcore run` with --out FOLDER and proper "
                "priors, and compare FOLDER/result.nc. In Python, sample with the backend 'mixture'."
            )
    for key in ("data_checksum", "sorted_data_checksum"):
        fitted = {result.info[key]: file for file, result in results.items() if key in result.info}
        if len(fitted) > 1:
            raise InputError(
                f"{' and '.join(fitted.values())} are fits to different data, so their evidences cannot be "
                "compared. Fit each model to the same data."
            )

    names = [result.name or "" for result in results.values()]
    labels = names if all(names) and len(set(names)) == len(names) else files
    prior = dict(zip(labels, priors, strict=True)) if priors else None
    answer = bat.compare(dict(zip(labels, results.values(), strict=True)), prior=prior)
    if out:
        write_report(answer, out)
    return Outcome(answer, as_json, trusted=answer.converged)


@click.command(cls=Command)
@_files
@_burn
@options.out("the report, rather than in a folder NAME_report beside the file,")
@options.as_json
def report(file: tuple[str, ...], burn: float, out: Path | None, as_json: bool) -> Outcome:
    """Print a saved result or another program's chains, and write the report.

    \b
    Example:
      batcore report results/result.nc
      batcore report chains/planck --burn 0.3

    FILE is a result of batcore, a posterior saved by PyMC or ArviZ, a chain of C++ BAT, or a checkpoint.
    Or it is the chains of GetDist, cobaya, CmdStan or emcee: their root name, their folder or their files.
    """
    from batcore.cli.analysis import write_report

    result, first = bat.load(file[0] if len(file) == 1 else file, burn=burn), Path(file[0])
    first = first.resolve() if first.name in ("", "..") else first
    write_report(result, out or first.parent / f"{first.stem}_report")
    return Outcome(result, as_json, trusted=result.converged)


@click.command(cls=Command, params=[flag for flag in on_engines.params if flag.name != "file"])
@_files
@_burn
@click.pass_context
def cross_validate(context: click.Context, file: tuple[str, ...], burn: float, **flags: Any) -> Outcome:
    """Say whether several engines, or the chains of several programs, agree.

    \b
    Example:
      batcore cross-validate model.py --backend metropolis --backend numpyro
      batcore cross-validate chains/planck stan/output results/result.nc --burn 0.3
      batcore cross-validate model.py emcee.h5 --burn 0.3

    Each FILE is a model in Python or a workspace, which the engines sample, or one run in any form that
    `report` takes. The exit code is 3 unless the verdict is "agree".
    """
    from batcore.cli.analysis import prepare_folder, write_report
    from batcore.cli.model_file import has_reader, load_model

    scripts = [name for name in file if name.lower().endswith(".py") or has_reader(Path(name))]
    saved = [name for name in file if name not in scripts]
    if len(file) == 1 and not burn and (scripts or not _is_run(file[0])):
        return context.invoke(on_engines, file=Path(file[0]), **flags)
    if len(scripts) > 1 or len(set(file)) < max(2, len(file)):
        raise InputError(
            "Give one model, or two or more runs to compare, or both; each once. --burn is for the runs."
        )
    out, as_json, seed = flags.pop("out"), flags.pop("as_json"), flags.pop("seed")
    for flag in () if scripts else context.command.params:
        if (
            flag.name in flags
            and context.get_parameter_source(flag.name) == click.core.ParameterSource.COMMANDLINE
        ):
            raise InputError(f"{flag.opts[0]} is for sampling a model, but no FILE is one.")
    model = load_model(Path(scripts[0]), flags.pop("model_name")) if scripts else None
    results = _separate_runs(saved, model, burn)
    prepare_folder(out)
    if model is not None:
        results |= _sampled(model, seed, out, **flags)
    answer = bat.cross_validate(results, seed=seed)
    if out:
        write_report(answer, out)
    return Outcome(answer, as_json, trusted=answer.verdict == "agree")


def _is_run(name: str) -> bool:
    try:
        bat.load(name)
    except BatError:
        return False
    return True


def _separate_runs(files: list[str], model: Any, burn: float) -> dict[str, Any]:
    """A run agrees with itself. So files that belong to one run stand each for its own chain."""
    results = {file: bat.load(file, model, burn=burn) for file in files}

    def sharing() -> list[str]:
        sources = {
            file: {os.path.realpath(source) for source in result.info.get("files", [file])}
            for file, result in results.items()
        }
        return [a for a, b in itertools.permutations(files, 2) if sources[a] & sources[b]]

    for file in set(sharing()):
        if os.path.isfile(file) and len(results[file].info.get("files", ())) > 1:
            results[file] = bat.load([file], model, burn=burn)
    if shared := list(dict.fromkeys(sharing())):
        raise InputError(
            f"{' and '.join(shared)} hold the same chains, so they would agree whatever they hold."
        )
    return results


def _sampled(
    model: Any,
    seed: int | None,
    out: Path | None,
    backends: tuple[str, ...],
    options: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
    **length: Any,
) -> dict[str, Any]:
    from batcore.cli.analysis import parallel
    from batcore.io.names import safe_names
    from batcore.run.seeds import resolve_seed, seed_of_run

    if unused := sorted(set(options) - set(backends)):
        raise InputError(f"There is an --option for {unused[0]!r}, which is not among the backends.")
    results, seed = {}, resolve_seed(seed)
    with parallel(workers, scheduler) as hardware:
        for index, (backend, stem) in enumerate(safe_names(backends).items()):
            keywords = {"seed": seed_of_run(seed, index), **given(**length), **options.get(backend, {})}
            results[backend] = bat.sample(model, backend, **hardware, **keywords)
            if out:
                results[backend].save(out / f"{stem}.nc")
    return results
