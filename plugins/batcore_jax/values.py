"""Translates the arguments that users pass into values that `record` takes."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from batcore_jax import record
from batcore_jax.foreign import Foreign, real
from batcore_jax.graph import Node
from batcore_jax.proxy import Array, Column, Proxy, Selection, require_plain, wrap
from batcore_jax.trace import refuse

NUMBERS = (float, int, complex, np.generic)


def package_of(thing: Any) -> str:
    return type(thing).__module__.partition(".")[0]


def is_series(thing: Any) -> bool:
    return type(thing).__name__ == "Series" and package_of(thing) == "pandas"


def is_frame(thing: Any) -> bool:
    return type(thing).__name__ == "DataFrame" and package_of(thing) == "pandas"


def leaves(thing: Any) -> Iterator[Any]:
    if isinstance(thing, list | tuple):
        for item in thing:
            yield from leaves(item)
    elif isinstance(thing, dict):
        yield from leaves(list(thing.values()))
    elif isinstance(thing, slice):
        yield from (thing.start, thing.stop, thing.step)
    else:
        yield thing


def map_leaves(function: Callable[[Any], Any], thing: Any) -> Any:
    if type(thing) in (list, tuple):
        return type(thing)(map_leaves(function, item) for item in thing)
    if type(thing) is dict:
        return {key: map_leaves(function, item) for key, item in thing.items()}
    return function(thing)


def is_traced(thing: Any) -> bool:
    """Whether it, or anything in it, depends on the parameters."""
    if isinstance(thing, Proxy):
        return not isinstance(thing, Array) or isinstance(thing.read(), Node)
    return isinstance(thing, list | tuple | dict | slice) and any(map(is_traced, leaves(thing)))


def plain(thing: Any) -> Any:
    """What the stand-ins in an untraced argument stand for. Arrays are read-only: they may be the user's."""
    return map_leaves(_plain_leaf, thing)


def _plain_leaf(leaf: Any) -> Any:
    if not isinstance(leaf, Proxy):
        return real(leaf)
    view = require_plain(leaf, "a shape, an axis or an option").view()
    view.flags.writeable = False
    return view


def value_of(thing: Any) -> Any:
    """A node, a plain array or a number, from anything that NumPy would take for an array."""
    if isinstance(thing, Proxy):
        return thing.read()
    if isinstance(thing, NUMBERS) or type(thing) is np.ndarray:
        return thing
    if isinstance(thing, Foreign):
        return value_of(real(thing))
    if isinstance(thing, list | tuple):
        return _stacked(thing) if is_traced(thing) else np.asarray(plain(list(thing)))
    if isinstance(thing, range) or package_of(thing) in ("pandas", "jax", "jaxlib", "array"):
        return np.asarray(thing)
    # Masked arrays, matrices and quantities have rules of their own, which plain arrays would break.
    refuse(f"it combines parameters with an object of type {type(thing).__name__}")


def _stacked(items: Any) -> Any:
    values = [value_of(item) for item in items]
    shapes = set(map(record.shape_of, values))
    if len(shapes) > 1:
        refuse("it makes an array of rows of unequal lengths")
    return record.reshape(record.join(values), (len(values), *shapes.pop()))


def as_array(thing: Any) -> Any:
    """`np.asarray`, but a number stays a number and a selection a selection."""
    if isinstance(thing, NUMBERS) or (isinstance(thing, Proxy) and not isinstance(thing, Column)):
        return thing
    return Array(value_of(thing))


def broadcasting(operands: Any, compute: Callable[..., Any]) -> Any:
    """Apply an elementwise computation on values, keeping the mask or the labels that the operands carry."""
    operands = [real(operand) for operand in operands]
    if any(map(is_frame, operands)):
        refuse("it combines parameters with a whole DataFrame; take its .to_numpy() first")
    if masks := {operand.mask for operand in operands if isinstance(operand, Selection)}:
        whole = [x.unmasked() if isinstance(x, Selection) else value_of(x) for x in operands]
        others = [
            record.shape_of(v) for x, v in zip(operands, whole, strict=True) if not isinstance(x, Selection)
        ]
        if len(masks) > 1 or any(shape not in ((), (1,)) for shape in others):
            refuse("it combines arrays whose lengths depend on the parameters in different ways")
        return Selection(compute(*whole), masks.pop())
    result = compute(*map(value_of, operands))
    if (index := common_index(operands)) is not None:
        return Column(result, index)
    if len(result.shape) > 1:
        models = [x.positions for x in operands if isinstance(x, Array) and x.shape == result.shape]
        if models and not any(model.flags.c_contiguous for model in models):
            return Array(result).lay_out_like(models[0])
    return wrap(result)


def common_index(operands: Any) -> Any:
    """The index of the pandas columns among the operands, or None if there are none."""
    labels = [x.index for x in map(real, operands) if isinstance(x, Column) or is_series(x)]
    if not all(labels[0].equals(other) for other in labels[1:]):
        refuse("it combines pandas columns that have different indexes")
    return labels[0] if labels else None


def fail_if(condition: Any, error: Exception) -> None:
    """Note that the user's code raises `error` wherever any element of the condition holds."""
    record.fail_if(value_of(np.any(condition) if isinstance(condition, Selection) else condition), error)
