"""Writing a report's files."""

import json
import os
from pathlib import Path

from batcore.errors import FileError, InputError
from batcore.io.atomic import replacing
from batcore.report.document import Document
from batcore.report.formats import as_csv
from batcore.report.of_ensembles import document_of_ensembles
from batcore.report.of_result import document_of_result
from batcore.report.of_several import document_of_comparison, document_of_cross_validation
from batcore.report.page import as_page
from batcore.results.comparison import Comparison
from batcore.results.cross_validation import CrossValidation
from batcore.results.ensembles import EnsembleTest
from batcore.results.result import Result


def write_report(
    result: Result | Comparison | CrossValidation | EnsembleTest, folder: str | os.PathLike[str]
) -> Path:
    """Write one page that says what was found and how far to trust it, and the figures in four formats.

    Parameters
    ----------
    result
        What `sample`, `load`, `compare`, `cross_validate` or `ensemble_test` returned.
    folder
        Where report.html, summary.txt, summary.json, summary.csv and table.tex go. It is made if need be.
        Earlier files of these names are replaced, and others are left alone.

    Returns
    -------
    Path
        That of report.html, which holds its plots and loads nothing from the network.

    Raises
    ------
    FileError
        If the folder cannot be written to.

    Examples
    --------
    >>> result = bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(4, 2000))})
    >>> bat.write_report(result, "report").as_posix()
    'report/report.html'
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder must be a path, not {type(folder).__name__}.")
    document = _document_of(result)
    directory = Path(folder).expanduser()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = "it is a file" if directory.is_file() else error.strerror
        raise FileError(f"Cannot use {folder} as the report's folder: {reason}.") from error

    # All are made before any is written, so that a failure cannot mix the files of two runs.
    texts = {
        "summary.txt": f"{result!r}\n",
        "summary.json": json.dumps(result.to_dict(), indent=1, allow_nan=False) + "\n",
        "summary.csv": as_csv(document.records),
        "table.tex": document.latex,
        "report.html": as_page(document),
    }
    for name, text in texts.items():
        with replacing(directory / name) as scratch:
            scratch.write_bytes(text.encode(errors="backslashreplace"))
    return directory / "report.html"


def _document_of(answer: object) -> Document:
    if isinstance(answer, Result):
        return document_of_result(answer)
    if isinstance(answer, Comparison):
        return document_of_comparison(answer)
    if isinstance(answer, CrossValidation):
        return document_of_cross_validation(answer)
    if isinstance(answer, EnsembleTest):
        return document_of_ensembles(answer)
    raise InputError(
        "write_report needs a Result, a Comparison, a CrossValidation or an EnsembleTest, "
        f"not {type(answer).__name__}."
    )
