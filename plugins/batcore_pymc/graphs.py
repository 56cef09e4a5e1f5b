"""Running PyTensor's graphs: once in Python, or as functions of values by name."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from batcore.plugin import Array

# For a graph that runs only a few times, a C or Numba compiler costs more than it gains.
IN_PYTHON = pytensor.compile.Mode(linker="py", optimizer="fast_compile")

ByName = Callable[[Mapping[str, Any]], Sequence[Any]]


def is_random(outputs: Sequence[Any]) -> bool:
    return any(isinstance(source.type, RandomType) for source in graph_inputs(outputs))


def evaluate(outputs: Sequence[Any]) -> list[Array]:
    found = pytensor.function([], list(outputs), mode=IN_PYTHON)() if outputs else []
    return [np.asarray(value, dtype=float) for value in found]


class InJax:
    """A graph translated to JAX. It is traced once at the start, since some operations fail only then."""

    def __init__(self, inputs: Mapping[str, Any], outputs: Sequence[Any], example: Mapping[str, Array]):
        self._inputs, self._outputs, self._example = inputs, outputs, example
        with _translator() as jax_funcify:
            compiled = compile_graph([*inputs.values()], [*outputs], mode="JAX", on_unused_input="ignore")
            self._jitted = jax.jit(jax_funcify(compiled.maker.fgraph))
            self._shared = [variable.get_value() for variable in compiled.get_shared()]
            jax.eval_shape(self, dict(example))

    def __call__(self, values: Mapping[str, Any]) -> Sequence[Any]:
        return self._jitted(*(values[name] for name in self._inputs), *self._shared)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker translates it anew: JAX's own arrays would arrive there as float32.
        return InJax, (self._inputs, self._outputs, self._example)


def in_pytensor(inputs: Mapping[str, Any], outputs: Sequence[Any]) -> ByName:
    compiled, names = (
        compile_graph(list(inputs.values()), list(outputs), on_unused_input="ignore"),
        list(inputs),
    )
    return lambda values: compiled(*(values[name] for name in names))


@contextlib.contextmanager
def _translator() -> Iterator[Callable[..., Any]]:
    """PyTensor's `jax_funcify`, in float64, with JAX's own setting left as it was.

    Its first import sets JAX's precision for the whole process, and PyTensor's JAX mode counts on that. So the
    change is undone here, and made again when someone else first asks for that name.
    """
    before = _global_x64()
    from pytensor.link.jax.dispatch import jax_funcify

    wanted = _global_x64()
    jax.config.update("jax_enable_x64", before)
    names = vars(sys.modules["pytensor.link.jax.dispatch"])

    def on_first_use(name: str) -> Any:
        if name != "jax_funcify":
            raise AttributeError(f"module {names['__name__']!r} has no attribute {name!r}")
        jax.config.update("jax_enable_x64", wanted)
        del names["__getattr__"]
        return names.setdefault(name, jax_funcify)

    try:
        with jax.enable_x64(True):
            yield jax_funcify
    finally:
        if wanted != before:
            del names["jax_funcify"]
            names["__getattr__"] = on_first_use


def _global_x64() -> bool:
    """Read in a new thread, which no `with jax.enable_x64(...)` of the caller's reaches."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(lambda: jax.dtypes.canonicalize_dtype(np.float64) == np.float64).result()
