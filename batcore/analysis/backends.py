"""The verb `backends`."""

import inspect

from batcore.plugin.registry import KINDS, Backend, claims, registry
from batcore.results.backends import BackendInfo, Backends
from batcore.stats.frozen import FrozenDict


def backends() -> Backends:
    """List every backend. One that lacks its engine, or whose plugin is broken, is listed with the reason.

    Examples
    --------
    >>> "metropolis" in bat.backends().names("sampler")
    True
    """
    known = [backend for kind in KINDS for backend in sorted(registry().of_kind(kind), key=lambda b: b.name)]
    entries = [
        _describe(backend, known) for backend in known if backend in claims(known, backend.kind, backend.name)
    ]
    for plugin, error in registry().broken.items():
        entries.append(BackendInfo(plugin, "plugin", plugin, f"It failed to load. {error}", "", FrozenDict()))
    return Backends(tuple(entries))


def _describe(backend: Backend, known: list[Backend]) -> BackendInfo:
    rivals = [b.plugin for b in claims(known, backend.kind, backend.name) if b is not backend]
    reason = f"The plugin {rivals[0]!r} claims this name too." if rivals else backend.missing()
    description = (inspect.getdoc(backend.function) or "").partition("\n")[0]
    return BackendInfo(
        backend.name, backend.kind, backend.plugin, reason, description, FrozenDict(backend.options)
    )
