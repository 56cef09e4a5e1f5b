"""One of the user's functions, compiled where it can be, and spread over workers where that pays."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from batcore.errors import BackendError, CompileError, CompileWarning, warn
from batcore.model.black_box import BlackBox, Forgiven
from batcore.plugin.contract import CompiledFunction
from batcore.plugin.registry import registry
from batcore.stats.types import Array

# A batch goes to the workers when it would take this long here. Compiled code already uses the local cores.
WORTH_SENDING_SECONDS = {False: 0.004, True: 0.5}
# A black box's batch of this size goes there in any case: the first one has not been timed.
ALWAYS_SENT_ROWS = 64
# A density this far below the best, in its logarithm, is near where float64 ends, at about 700.
UNDERFLOW_DEPTH = 500
# The compiled form may differ by this much in ln L; and with a solver, whose own error is in both, by this much.
SAME, SAME_WITH_SOLVER = 1e-3, 0.02


class Pool(Protocol):
    @property
    def size(self) -> int: ...

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]) -> list[Any]: ...


class Term:
    """The user's function stays the definition: `check` drops a compiled form that differs from it."""

    def __init__(self, box: BlackBox, compile: bool | str, pool: Pool | None = None):
        # `box` may be replaced by one that counts its calls. Those of `values` are counted by the caller.
        self.box = self._plain = box
        self.compiled: CompiledFunction | None = None
        self.has_gradient = False
        self._compile, self._pool = compile, pool
        self._columns = np.flatnonzero([name in box.shapes for name, _ in box.layout.elements.values()])
        self.seconds_a_row = 0.0
        self._remote = _Remote(box, False)

    @property
    def has_solver(self) -> bool:
        """Whether the compiled form solves equations or integrals in its own way, and so may differ far out."""
        return getattr(self.compiled, "tightened", None) is not None

    def try_compiling(self) -> None:
        if self._compile is False:
            return
        try:
            self.compiled, self.has_gradient = compile_box(self._plain), True
            self._remote = _Remote(self._plain, True)
        except CompileError as error:
            self._fall_back(error)

    def values(self, points: Array, forgive: Forgiven = "math") -> Array:
        is_compiled = self.compiled is not None
        worth_sending = len(points) * self.seconds_a_row > WORTH_SENDING_SECONDS[is_compiled]
        if (
            self._pool
            and len(points) > 1
            and (worth_sending or (not is_compiled and len(points) >= ALWAYS_SENT_ROWS))
        ):
            # The longest part sets the time, and each part has a cost: so no more parts than shorten the longest.
            longest = math.ceil(len(points) / self._pool.size)
            parts = np.array_split(points, math.ceil(len(points) / longest))
            answers = self._pool.map(_Remote.values, self._remote, [(part, forgive) for part in parts])
            self.seconds_a_row = min(seconds for _, seconds in answers)
            return np.concatenate([values for values, _ in answers])
        began = time.perf_counter()
        values = (
            self.compiled.values(points[:, self._columns])
            if self.compiled
            else self._plain.values(points, forgive)
        )
        self.seconds_a_row = (time.perf_counter() - began) / max(len(points), 1)
        return values

    def gradients(self, points: Array) -> Array | None:
        """The compiled gradients, if there are any."""
        if self.compiled is None or not self.has_gradient:
            return None
        gradients = np.zeros(points.shape)
        try:
            gradients[:, self._columns] = self.compiled.gradients(points[:, self._columns])[1]
        except CompileError:
            self.has_gradient = False
            return None
        return gradients

    def traced(self) -> Callable[[Any], Any] | None:
        function = self.compiled.function if self.compiled else None
        if function is None or len(self._columns) == self.box.layout.dim:
            return function
        return self.partial(_of_columns(tuple(self._columns)), function)

    @property
    def partial(self) -> Callable[..., Any]:
        """What binds a traced function's data. The compiler's own leaves them visible to JAX."""
        return getattr(self.compiled, "partial", functools.partial)

    def by_user(self, points: Array, forgive: Forgiven, *, tightly: bool = False) -> Array:
        """The values of the user's own function, if need be with its solvers at tight tolerances."""
        with contextlib.ExitStack() as stack:
            if self.has_solver:
                # SciPy would warn of points that only we have asked about.
                stack.enter_context(warnings.catch_warnings(action="ignore"))
            if tightly:
                stack.enter_context(getattr(self.compiled, "tightened")())  # noqa: B009
            return self.box.values(points, forgive)

    def check(self, points: Array, forgive: Forgiven, relative: float) -> bool:
        """Compare the compiled form with the function, and fall back if they differ."""
        if self.compiled is None or not len(points):
            return True
        true = self.by_user(points, forgive)
        try:
            fast = self.compiled.values(points[:, self._columns])
        except CompileError as error:
            self._fall_back(error)
            return False
        same = np.isclose(fast, true, rtol=relative, atol=SAME, equal_nan=True)
        if self.has_solver:
            same |= _same_with_solver(fast, true, relative)
            same[~same] = _same_with_solver(
                fast[~same], self.by_user(points[~same], "all", tightly=True), relative
            )
        # Far below the best point, rounding decides whether a density underflows to -inf.
        best = np.max(true, where=np.isfinite(true), initial=-np.inf)
        same |= (np.minimum(fast, true) == -np.inf) & (np.maximum(fast, true) < best - UNDERFLOW_DEPTH)
        if not same.all():
            row = int(np.argmin(same))
            self._fall_back(
                CompileError(
                    f"at {self.box.layout.describe(points[row])} it gives {true[row]:.10g}, "
                    f"but {fast[row]:.10g} when compiled{_where_defined(self.box.function)}."
                )
            )
        return bool(same.all())

    def _fall_back(self, error: CompileError) -> None:
        self.compiled, self._remote = None, _Remote(self._plain, False)
        if self._compile is True:
            raise CompileError(f"The {self.box.role} cannot be compiled: {error}") from error
        warn(
            f"The {self.box.role} runs as a black box, which is slower, because it cannot be compiled: {error}\n"
            'Model(..., compile=False) skips the attempt and this warning. If calls are slow, backend="auto" '
            "samples with far fewer than the default, and workers= shares them out.",
            CompileWarning,
        )


class _Remote:
    """What a worker is sent. It compiles its own copy, since compiled code does not travel."""

    def __init__(self, box: BlackBox, compiles: bool):
        self.box, self.compiles = box, compiles
        self.term: Term | None = None

    def values(self, task: tuple[Array, Forgiven]) -> tuple[Array, float]:
        if self.term is None:
            term = Term(self.box, self.compiles)
            term.try_compiling()
            self.term = term
        return self.term.values(*task), self.term.seconds_a_row


def compile_box(box: BlackBox) -> CompiledFunction:
    """Ask the bundled compiler, then any other. Raise the first one's refusal if none succeeds."""
    refusals = []
    for compiler in sorted(registry().of_kind("compiler"), key=lambda backend: backend.name != "jax"):
        try:
            compiler.import_engine()
            options = {"pad": box.varies_in_length} if compiler.can_pad else {}
            compiled: CompiledFunction = compiler.function(box.function, box.shapes, box.fixed, **options)
        except (CompileError, BackendError) as error:
            refusals.append(error)
        else:
            return compiled
    first = refusals[0] if refusals else CompileError("no compiler is installed.")
    raise CompileError(str(first)) from first


@functools.lru_cache(maxsize=64)
def _of_columns(columns: tuple[int, ...]) -> Callable[[Any, Any], Any]:
    return lambda function, point: function(point[np.array(columns, int)])


def _same_with_solver(fast: Array, true: Array, relative: float) -> Array:
    """A solve that fails is NaN to us, where the user's function may see the failure and return −∞."""
    return np.isclose(fast, true, rtol=relative, atol=SAME_WITH_SOLVER) | (np.isnan(fast) & ~(true > -np.inf))


def _where_defined(function: Any) -> str:
    code = getattr(function, "__code__", None)
    return f" (it begins at line {code.co_firstlineno} of {code.co_filename})" if code else ""
