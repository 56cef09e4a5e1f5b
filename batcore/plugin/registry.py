"""Finding plugins and their backends. One that is broken is listed, and harms no other."""

import functools
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pluggy

from batcore.errors import BackendError, install_advice, suggest
from batcore.plugin.hooks import Hooks

KINDS = ("sampler", "optimizer", "integrator", "compiler")
# Readers of model files are found as backends are, but are not listed or checked with them.
_HOOKED = (*KINDS, "reader")

# What the core passes, so not a user's option.
_GIVEN_BY_CORE = {"sampler": {"state"}, "optimizer": {"start"}, "integrator": {"points"}, "compiler": set()}
# Ours of these names, from these packages, came after others' plugins could take the names. So theirs keep them.
_LATECOMERS = {
    "auto": "batcore",
    "bridge": "batcore_montecarlo",
    "nuts": "batcore_nuts",
    "surrogate": "batcore_surrogate",
}


@dataclass(frozen=True)
class Backend:
    """One algorithm, and the plugin that offers it."""

    name: str
    kind: str
    plugin: str
    function: Callable[..., Any]

    def __str__(self) -> str:
        return f"The {self.kind} {self.name!r} of the plugin {self.plugin!r}"

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that the function names, with their defaults."""
        return {
            p.name: None if p.default is p.empty else p.default
            for p in self._parameters[2:]
            if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD) and self.kind != "compiler"
        }

    @property
    def options(self) -> dict[str, Any]:
        return {name: value for name, value in self.keywords.items() if name not in _GIVEN_BY_CORE[self.kind]}

    @property
    def can_pad(self) -> bool:
        return any(p.name == "pad" for p in self._parameters[3:])

    @property
    def needs_draws(self) -> bool:
        return any(p.name == "points" and p.default is p.empty for p in self._parameters[2:])

    @property
    def gives_way(self) -> bool:
        return str(getattr(self.function, "__module__", "")).partition(".")[0] == _LATECOMERS.get(self.name)

    @property
    def takes_any(self) -> bool:
        return any(p.kind is p.VAR_KEYWORD for p in self._parameters)

    @property
    def engine(self) -> tuple[str, ...]:
        return tuple(getattr(self.function, "batcore_requires", ((), None))[0])

    @property
    def _parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.function).parameters.values())

    def missing(self) -> str | None:
        """Say why it cannot be used, as far as that shows without importing its engine."""
        for module in self.engine:
            try:
                found = importlib.util.find_spec(module.partition(".")[0])
            except (ImportError, ValueError):
                found = None
            if found is None:
                return f"{module} is not installed. {self._advice(module)}"
        if self.engine and self.engine[0] in sys.modules:
            try:
                self.import_engine()
            except BackendError as error:
                return str(error)
        return None

    def import_engine(self) -> None:
        for module in self.engine:
            try:
                importlib.import_module(module)
            except Exception as error:
                raise BackendError(
                    f"{self} needs {module}, which cannot be imported ({error}). {self._advice(module)}"
                ) from error

    def check_options(self, options: Iterable[str], own: Iterable[str] = ()) -> None:
        for option in options:
            if option in _GIVEN_BY_CORE[self.kind] or not (self.takes_any or option in self.options):
                valid = dict.fromkeys([*self.options, *own])
                raise BackendError(f"{self} has no option {option!r}. {suggest(option, valid)}")

    def _advice(self, module: str) -> str:
        extra = getattr(self.function, "batcore_requires", ((), None))[1]
        return (
            install_advice(extra) if extra else f"Install it with `pip install {module.partition('.')[0]}`."
        )


class Registry:
    def __init__(self) -> None:
        self._manager = pluggy.PluginManager("batcore")
        self._manager.add_hookspecs(Hooks)
        self.backends: list[Backend] = []
        self.broken: dict[str, str] = {}

    def load_entry_points(self) -> None:
        from importlib.metadata import entry_points

        # pluggy's own loader would stop at the first plugin that fails.
        for entry in sorted(entry_points(group="batcore"), key=lambda entry: (entry.name, entry.value)):
            name = entry.value if self._manager.has_plugin(entry.name) else entry.name
            try:
                plugin = entry.load()
                if not self._manager.is_registered(plugin):
                    self.backends += self._offers(plugin, name)
            except (Exception, SystemExit) as error:
                self.broken[name] = f"{type(error).__name__}: {error}"

    def register(self, plugin: object) -> None:
        if self._manager.is_registered(plugin):
            name = str(self._manager.get_name(plugin))
        else:
            kind = plugin if inspect.isclass(plugin) else type(plugin)
            name = plugin.__name__ if inspect.ismodule(plugin) else kind.__qualname__
        # A notebook cell that is run again makes a new class of the same name, which replaces the old one.
        earlier = self._manager.get_plugin(name)
        if earlier is not None and not _is_redefinition(earlier, plugin):
            name, earlier = f"{name} ({len(self._manager.get_plugins()) + 1})", None
        if earlier is not None:
            self._manager.unregister(name=name)
        others = [backend for backend in self.backends if backend.plugin != name]
        try:
            offers = self._offers(plugin() if inspect.isclass(plugin) else plugin, name)
            for offer in offers:
                _require_one(claims([*others, offer], offer.kind, offer.name))
        except Exception as error:
            self._manager.unregister(name=name)
            if earlier is not None:
                self._manager.register(earlier, name)
            raise BackendError(f"The plugin {name!r} cannot be registered. {error}") from error
        self.backends = others + offers

    def find(self, kind: str, name: str, *, ours: bool = False) -> Backend:
        """Return the backend, with its engine imported. With `ours`, the bundled one, even if it has given way."""
        bundled = claims([b for b in self.backends if ours and b.gives_way], kind, name)
        found = bundled or claims(self.backends, kind, name)
        if not found:
            raise BackendError(self._why_unknown(kind, name))
        _require_one(found)
        found[0].import_engine()
        return found[0]

    def of_kind(self, kind: str) -> list[Backend]:
        return [backend for backend in self.backends if backend.kind == kind]

    def _offers(self, plugin: object, name: str) -> list[Backend]:
        self._manager.register(plugin, name)
        offers = []
        for kind in _HOOKED:
            for hook in getattr(self._manager.hook, f"batcore_{kind}s").get_hookimpls():
                if hook.plugin is not plugin:
                    continue
                offer = hook.function()
                if not isinstance(offer, Mapping) or not all(
                    isinstance(k, str) and callable(f) for k, f in offer.items()
                ):
                    raise BackendError(
                        f"batcore_{kind}s must return a dict of functions by name, not {offer!r}."
                    )
                offers += [Backend(key, kind, name, function) for key, function in offer.items()]
        if not offers:
            hooks = ", ".join(f"batcore_{kind}s" for kind in _HOOKED)
            raise BackendError(f"It offers no backend. Mark one of {hooks} with @hookimpl.")
        return offers

    def _why_unknown(self, kind: str, name: str) -> str:
        message = f"There is no {kind} named {name!r}."
        if kinds := [backend.kind for backend in self.backends if backend.name == name]:
            message += f" That is the name of: {', '.join(kinds)}."
        message += " " + suggest(name, sorted({backend.name for backend in self.of_kind(kind)}))
        failures = (f" The plugin {plugin!r} failed to load: {why}" for plugin, why in self.broken.items())
        return message + "".join(failures)


@functools.cache
def registry() -> Registry:
    found = Registry()
    found.load_entry_points()
    return found


def register(plugin: object) -> None:
    """Add a plugin without installing it, as from a notebook.

    Parameters
    ----------
    plugin
        A module or an object with functions marked `@hookimpl`. Registering it again, or an object of a
        class that was defined again, replaces it.

    Raises
    ------
    BackendError
        If it offers nothing, or a name that another plugin has taken.

    Examples
    --------
    >>> from batcore.plugin import Optimum, hookimpl
    >>> class Idle:
    ...     @hookimpl
    ...     def batcore_optimizers(self):
    ...         return {"idle": lambda target, rng, *, start: Optimum(start)}
    >>> bat.register(Idle())
    >>> "idle" in bat.backends()
    True
    """
    registry().register(plugin)


def _is_redefinition(earlier: object, plugin: object) -> bool:
    """Two objects of one class are two plugins. Anything else of the same name is a new version."""
    return earlier is plugin or inspect.ismodule(plugin) or type(earlier) is not type(plugin)


def claims(backends: list[Backend], kind: str, name: str) -> list[Backend]:
    """The backends that answer to a name."""
    found = [backend for backend in backends if (backend.kind, backend.name) == (kind, name)]
    return [backend for backend in found if not backend.gives_way] or found


def _require_one(rivals: list[Backend]) -> None:
    if len(rivals) > 1:
        plugins = " and ".join(repr(backend.plugin) for backend in rivals)
        raise BackendError(
            f"The plugins {plugins} both claim the {rivals[0].kind} {rivals[0].name!r}. Rename or remove one."
        )
