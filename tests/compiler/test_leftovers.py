"""A trace leaves the user's objects as they were, wherever the function stores things and however the trace ends."""

import collections
import contextlib
import dataclasses
import enum
import functools

import jax.numpy as jnp
import numpy as np
import pytest
import user_helpers
from scipy import special

from batcore.plugin import CompileError
from batcore_jax import compile_function

last = None


class Holder:
    value = None


class Slotted:
    __slots__ = ("value",)


def in_a_global():
    def store(a):
        global last
        last = a

    return store, lambda: last


def in_another_module():
    def store(a):
        user_helpers.last = a

    return store, lambda: vars(user_helpers).get("last")


def in_a_closure():
    value = None

    def store(a):
        nonlocal value
        value = a

    return store, lambda: value


def in_a_default_argument():
    def store(a, seen=[]):  # noqa: B006
        seen.append({"a": (a,)})

    return store, lambda: store.__defaults__[0]


def in_a_cache():
    @functools.cache
    def doubled(key):
        return 2 * key.value

    def store(a):
        holder = Holder()
        holder.value = a
        doubled(holder)

    return store, lambda: doubled.cache_info().currsize


def through_single_dispatch():
    seen = []
    return functools.singledispatch(lambda a: seen.append(a)), lambda: seen


def through_an_exception():
    seen = []

    class Rejected(Exception):
        def __init__(self, a):
            seen.append(a)

    return Rejected, lambda: seen


def in_attribute_of(make, find=lambda holder: holder):
    def place():
        holder = make()
        return lambda a: setattr(find(holder), "value", a), lambda: getattr(find(holder), "value", None)

    return place


def in_item_of(make):
    def place():
        holder = make()
        return lambda a: holder.__setitem__("a", a), lambda: len(holder)

    return place


def in_an_enum():
    member = enum.Enum("Mode", {"FAST": []}).FAST
    return lambda a: member.value.append(a), lambda: member.value


PLACES = {
    place.__name__: place
    for place in (
        in_a_global, in_another_module, in_a_closure, in_a_default_argument, in_a_cache, in_an_enum,
        through_single_dispatch, through_an_exception,
    )
} | {
    "instance": in_attribute_of(Holder),
    "slots": in_attribute_of(Slotted),
    "class": in_attribute_of(lambda: type("Settings", (), {})),
    "function": in_attribute_of(lambda: lambda: None),
    "made_dataclass": in_attribute_of(dataclasses.make_dataclass("State", [])),
    "key": in_attribute_of(lambda: {Holder(): 1}, lambda keys: next(iter(keys))),
    "member": in_attribute_of(lambda: {Holder()}, lambda members: next(iter(members))),
    "object_array": in_attribute_of(lambda: np.array([Holder()]), lambda array: array.tolist()[0]),
    "view": in_attribute_of(lambda: {1: Holder()}.values(), lambda values: next(iter(values))),
    "dict": in_item_of(dict),
    "ordered_dict": in_item_of(collections.OrderedDict),
    "user_dict": in_item_of(collections.UserDict),
    "chain_map": in_item_of(collections.ChainMap),
}  # fmt: skip


def in_numpy(store, a):
    store(a)
    return np.sin(a)


def refused(store, a):
    store(a)
    return special.hyp2f1(1, 2, 3, a)


def raising(store, a):
    store(a)
    raise KeyError(a)


def given_to_jax(store, a):
    # `.at` has no stand-in, so JAX traces the function itself and not a copy.
    total = (a * jnp.ones(2)).at[0].set(1).sum()
    store(a)
    return total


@pytest.mark.parametrize("likelihood", [in_numpy, refused, raising, given_to_jax])
@pytest.mark.parametrize("place", PLACES)
def test_nothing_is_left_behind(place, likelihood):
    store, stored = PLACES[place]()
    with contextlib.nullcontext() if likelihood is given_to_jax else contextlib.suppress(CompileError):
        compile_function(lambda a: likelihood(store, a), {"a": ()}, {})
    left = stored()
    assert left is None or (isinstance(left, int | list) and not left)
