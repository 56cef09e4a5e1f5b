"""What makes a checkpoint belong to a run: the priors, the options, and the likelihood at stored points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from batcore.model.model import Model
from batcore.plugin.posterior import Posterior
from batcore.results.display import plain
from batcore.run.request import Request
from batcore.stats.types import Array

# Another machine may round differently.
RELATIVE, ABSOLUTE = 1e-9, 1e-6


def describe_model(model: Model) -> dict[str, Any]:
    return {
        "name": model.name,
        "priors": {name: prior.to_dict() for name, prior in model.priors.items()},
        "fixed": dict(model.fixed),
    }


def describe_run(request: Request, posterior: Posterior, seed: int, start: Array | None) -> dict[str, Any]:
    return {
        "backend": request.sampler.name,
        "seed": seed,
        "chains": request.expected_chains,
        "thin": request.thin,
        "start": start,
        "compiled": posterior.is_compiled,
        "on_nan": posterior.model.on_nan,
        **{
            f"option {name}": fingerprint(value)
            for name, value in _binding(request, request.settings).items()
        },
    }


def probe(posterior: Posterior, points: Array) -> dict[str, Array]:
    return {"points": points, "log_likelihood": posterior.log_likelihood(points)}


def model_change(stored: Mapping[str, Any], model: Model) -> str | None:
    now = describe_model(model)
    if list(stored["priors"]) != list(now["priors"]):
        return f"the parameters were {list(stored['priors'])}, and are now {list(now['priors'])}"
    for part, what in (("priors", "the prior of"), ("fixed", "the fixed value of")):
        for name in {**stored[part], **now[part]}:
            if not _same(
                stored[part].get(name), now[part].get(name), 1e-6 if _is_table(now[part].get(name)) else 1e-13
            ):
                return f"{what} {name!r} has changed"
    return None


def setting_change(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    for name, value in stored.items():
        if not _same(value, now.get(name), 1e-12):
            return f"{name} has changed" + (
                f" from {value!r} to {now.get(name)!r}" if name != "start" else ""
            )
    return None


def run_change(stored: Mapping[str, Any], now: Mapping[str, Any], request: Request) -> str | None:
    """An option that a later release adds is not in an older checkpoint, and is no change at its default."""
    added = [name for name in _binding(request, request.options) if f"option {name}" not in stored]
    return setting_change(stored, now) or (f"the option {added[0]} is new" if added else None)


def likelihood_change(stored: Mapping[str, Array], posterior: Posterior) -> str | None:
    then, now = stored["log_likelihood"], posterior.log_likelihood(stored["points"])
    same = np.isclose(then, now, rtol=RELATIVE, atol=ABSOLUTE)
    if same.all():
        return None
    row = int(np.argmin(same))
    where = posterior.layout.describe(stored["points"][row], digits=6)
    return f"the likelihood or its data have changed: at {where} it was {then[row]:.12g}, and is now {now[row]:.12g}"


def _binding(request: Request, options: Mapping[str, Any]) -> dict[str, Any]:
    """The surrogate goes on with another budget."""
    return {
        name: value for name, value in options.items() if not (request.is_surrogate and name == "evaluations")
    }


def _is_table(description: Any) -> bool:
    return isinstance(description, Mapping) and description.get("kind") == "Stored"


def fingerprint(value: Any) -> Any:
    """Plain values stand for themselves, a function for its name, and another object for its settings."""
    if isinstance(value, Mapping):
        return {str(key): fingerprint(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    if hasattr(value, "__code__"):
        constants = [c for c in value.__code__.co_consts if isinstance(c, int | float)]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [
            value.__name__,
            list(value.__code__.co_names),
            plain(constants),
            plain(cells),
            plain(value.__defaults__),
        ]
    if hasattr(value, "__dict__") and not isinstance(value, type):
        return [type(value).__name__, plain(vars(value))]
    return plain(value)


def _same(a: Any, b: Any, relative: float) -> bool:
    if isinstance(a, Mapping) or isinstance(b, Mapping):
        both = isinstance(a, Mapping) and isinstance(b, Mapping)
        return (
            both
            and a.keys() == b.keys()
            and all(_same(a[key], b[key], relative) for key in a if key != "text")
        )
    if isinstance(a, list | tuple | np.ndarray) or isinstance(b, list | tuple | np.ndarray):
        sized = all(isinstance(x, list | tuple) or np.ndim(x) for x in (a, b))
        return sized and len(a) == len(b) and all(_same(x, y, relative) for x, y in zip(a, b, strict=True))
    if isinstance(a, float) and isinstance(b, int | float):
        return bool(a == b or abs(a - b) <= relative * min(abs(a), abs(b)))
    return bool(a == b)
