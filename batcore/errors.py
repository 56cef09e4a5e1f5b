"""The errors and warnings that batcore raises. Any layer may import this module."""

import difflib
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType

from batcore.terminal import encodable


class BatError(Exception):
    """The base of every error that batcore raises on purpose.

    Examples
    --------
    >>> try:
    ...     bat.Uniform(1, 0)
    ... except bat.BatError as error:
    ...     print(type(error).__name__)
    ModelError
    """


class InputError(BatError, ValueError):
    """An argument has a value that cannot be used.

    Examples
    --------
    >>> issubclass(bat.InputError, ValueError)
    True
    """


class ModelError(InputError):
    """The priors or the likelihood are ill-formed, or do not suit what was asked.

    Examples
    --------
    >>> bat.Model(lambda x: -x**2, {"y": (0, 1)})
    Traceback (most recent call last):
    batcore.errors.ModelError: ...
    """


class DataError(InputError):
    """Data hold a value that the likelihood or the reader cannot take.

    Examples
    --------
    >>> bat.CountFit(lambda x, s: s, [1, 2], [3, -1])
    Traceback (most recent call last):
    batcore.errors.DataError: ...
    """


class UnknownNameError(InputError, KeyError):
    """A parameter, column or model of that name does not exist.

    Examples
    --------
    >>> bat.Result.from_draws({"x": np.random.default_rng(1).normal(size=(4, 500))})["y"]
    Traceback (most recent call last):
    batcore.errors.UnknownNameError: ...
    """

    def __str__(self) -> str:
        # KeyError would put quotes round the whole sentence.
        return str(self.args[0])


class LikelihoodError(BatError):
    """The user's function raised, or returned something that is no log-likelihood.

    Examples
    --------
    >>> bat.sample(bat.Model(lambda x: np.sqrt(x), {"x": (-1, 1)}))
    Traceback (most recent call last):
    batcore.errors.LikelihoodError: ...
    """


class CompileError(BatError):
    """A function cannot be compiled. The message names the line that prevents it.

    Examples
    --------
    >>> bat.sample(bat.Model(lambda x: -float(f"{x:.3f}"), {"x": (0, 1)}, compile=True))
    Traceback (most recent call last):
    batcore.errors.CompileError: ...
    """


class BackendError(BatError):
    """A backend is unknown, lacks its engine, refuses an option or breaks the plugin contract.

    Examples
    --------
    >>> bat.sample(bat.Model(lambda x: -x**2, {"x": (0, 1)}), "metropolys")
    Traceback (most recent call last):
    batcore.errors.BackendError: ... Did you mean 'metropolis'? ...
    """


class FileError(BatError):
    """A file is missing, damaged, foreign or from a newer release, or cannot be written.

    Examples
    --------
    >>> bat.load("absent.nc")
    Traceback (most recent call last):
    batcore.errors.FileError: ...
    """


class CheckpointError(FileError):
    """A checkpoint cannot be used: it belongs to another run, or another run is writing to it.

    Examples
    --------
    >>> issubclass(bat.CheckpointError, bat.FileError)
    True
    """


class BatWarning(UserWarning):
    """The base of every warning that batcore gives.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", bat.BatWarning)  # stop at the first doubt
    """


class ConvergenceWarning(BatWarning):
    """An answer cannot be trusted. Its `problems` say why.

    Examples
    --------
    >>> issubclass(bat.ConvergenceWarning, bat.BatWarning)
    True
    """


class CompileWarning(BatWarning):
    """The likelihood runs as a black box, which is slower.

    Examples
    --------
    >>> issubclass(bat.CompileWarning, bat.BatWarning)
    True
    """


def suggest(name: object, valid: Iterable[str]) -> str:
    """Return a sentence or two that name the closest valid names, and then all of them.

    Examples
    --------
    >>> from batcore.plugin import suggest
    >>> suggest("stpe", ["step", "tune"])
    "Did you mean 'step'? Choose from: step, tune."
    """
    names = list(valid)
    if not names:
        return "There are none to choose from."
    by_case = {known.lower(): known for known in names}
    close = [by_case[match] for match in difflib.get_close_matches(str(name).lower(), by_case, n=2)]
    guess = f"Did you mean {' or '.join(map(repr, close))}? " if close else ""
    return f"{guess}Choose from: {', '.join(names[:30])}{', …' if len(names) > 30 else ''}."


def install_advice(extra: str) -> str:
    """Return the sentence that tells how to install one of this project's extras."""
    return f'Install it with `pip install ".[{extra}]"` in a clone of batcore.'


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BatError(f"This needs {module}, which cannot be imported. {install_advice(extra)}") from error


def warn(message: str, kind: type[BatWarning] = BatWarning) -> None:
    """Warn, pointing at the first line outside batcore."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and (
        frame.f_code.co_filename.startswith(package) or "contextlib" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(encodable(message, sys.stderr), kind, stacklevel=level)
