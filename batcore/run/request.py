"""The arguments of `sample`, checked."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from batcore.errors import BackendError, InputError
from batcore.plugin.options import positive_number, whole_number
from batcore.plugin.registry import Backend

# Without `draws`, a run for `ess` gives up when its draws fill this many bytes.
OPEN_ENDED_BYTES = 2 * 2**30


@dataclass(frozen=True)
class Attempt:
    """How `auto` runs one engine. A checkpoint stores these fields, so their names must stay.

    Attributes
    ----------
    reason
        Why the engine was chosen, as the end of a sentence.
    least, patience
        In draws of each chain: the shortest run, and the length at which one that goes badly is given up.
    stand_ins
        The centres and widths of the densities that take the place of `Flat` priors.
    """

    engine: str
    reason: str
    options: Mapping[str, Any]
    least: int
    patience: int
    stand_ins: Mapping[str, Any] | None = None


@dataclass
class Request:
    sampler: Backend
    options: dict[str, Any]
    dim: int
    chains: int | None = None
    draws: int | None = None
    thin: int = 1
    ess: float | None = None
    max_time: float | None = None
    callback: Callable[[Mapping[str, Any]], Any] | None = None
    progress: bool | None = None
    attempt: Attempt | None = None

    def __post_init__(self) -> None:
        for name in ("chains", "draws"):
            if name in self.options and getattr(self, name) is None:
                setattr(self, name, self.options.pop(name))
            elif name in self.options:
                raise InputError(f"{name} is given both as a keyword and in options.")
            if getattr(self, name) is not None:
                setattr(self, name, whole_number(name, getattr(self, name)))
                self.require(name)
        self.thin = whole_number("thin", self.thin)
        for name in ("ess", "max_time"):
            if getattr(self, name) is not None:
                positive_number(name, getattr(self, name))
        if self.ess is not None:
            self.require("draws", "ess")
        if self.max_time is not None and not self.yields:
            raise BackendError(f"{self.sampler} gives its draws only at the end, so max_time cannot stop it.")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function, but is {self.callback!r}.")
        self._check_memory()

    @property
    def yields(self) -> bool:
        function = self.sampler.function
        return any(
            inspect.isgeneratorfunction(f)
            for f in (function, inspect.unwrap(function), type(function).__call__)
        )

    @property
    def is_surrogate(self) -> bool:
        """Ours spends its budget to the end, and is then spared the checks that would cost as much again."""
        return self.sampler.name == "surrogate" and self.sampler.gives_way

    @property
    def settings(self) -> dict[str, Any]:
        """The sampler's own options, with their defaults."""
        every = {**self.sampler.options, **self.options}
        return {name: value for name, value in every.items() if name not in ("chains", "draws", "start")}

    @property
    def expected_chains(self) -> int | None:
        return self.chains or self.sampler.keywords.get("chains")

    @property
    def asked_draws(self) -> int | None:
        """What the sampler is told. A run for `ess` is stopped from outside."""
        if self.draws is None and self.ess is not None and self.yields:
            return max(OPEN_ENDED_BYTES // self._bytes_a_draw, 1) * self.thin
        return self.draws

    def require(self, keyword: str, asked: str | None = None) -> None:
        # A start that vanished into **options unread would go unnoticed. Chains and draws are checked afterwards.
        if keyword not in self.sampler.keywords and (keyword == "start" or not self.sampler.takes_any):
            raise BackendError(f"{self.sampler} does not take {asked or keyword}=.")

    @property
    def _bytes_a_draw(self) -> int:
        return 8 * (self.dim + 1) * (self.expected_chains or 4)

    def _check_memory(self) -> None:
        draws = self.draws or self.sampler.keywords.get("draws") or 1
        needed = 2 * self._bytes_a_draw * (draws // self.thin if self.yields else draws)
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**40
        if needed > memory:
            raise InputError(
                f"{self.expected_chains or 4:,} chains of {draws:,} draws need {needed / 2**30:,.0f} GB, "
                f"and this machine has {memory / 2**30:,.0f} GB of memory. "
                "Ask for fewer draws, or keep only every nth with thin=."
            )
