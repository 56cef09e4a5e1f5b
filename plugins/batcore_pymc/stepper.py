"""One of PyMC's step methods, which serves each chain in turn."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from pymc.util import RandomGeneratorState, get_state_from_generator

from batcore.plugin import Array, BackendError, BatError, InputError, Whitened, positive_number, suggest
from batcore_pymc.density import LogDensity
from batcore_pymc.graphs import IN_PYTHON

# In more dimensions than this, the tuning is too short to learn a whole covariance matrix.
MOST_DENSE_DIM = 20
METHODS = (pm.NUTS, pm.HamiltonianMC, pm.Metropolis, pm.DEMetropolisZ, pm.Slice)
SET_HERE = {"vars", "model", "rng", "initial_point", "compile_kwargs", "mode", "dtype"}
SET_HERE |= {"blocked", "tune", "logp_dlogp_func", "potential"}
# Statistics that are not passed on. Clocks would differ between two runs of one seed, and HamiltonianMC gives
# `model_logp` for the proposal even when it is rejected. The rest are running counts, or never filled in.
DROPPED = (
    "perf_counter",
    "process_time",
    "model_logp",
    "warning",
    "divergences",
    "largest_eig",
    "smallest_eig",
)
ARVIZ_NAMES = {"depth": "tree_depth", "tree_size": "n_steps", "mean_tree_accept": "acceptance_rate"}


def step_class(step: Any, options: Mapping[str, Any]) -> type:
    """Return the step method, once its options are known to be valid."""
    by_name = {method.__name__.lower(): method for method in METHODS} | {"hmc": pm.HamiltonianMC}
    method = step if step in METHODS else by_name.get(str(step).lower())
    if method is None:
        names = [method.__name__ for method in METHODS]
        raise BackendError(f"The sampler 'pymc' has no step {step!r}. {suggest(step, names)}")
    valid = [
        name
        for base in method.__mro__[:-1]
        for name, parameter in inspect.signature(base.__init__).parameters.items()
        if name not in SET_HERE and parameter.default is not parameter.empty
    ]
    for option in options:
        if option not in valid:
            choices = dict.fromkeys([*valid, "step", "tune", "chains", "draws", "start", "seed"])
            raise BackendError(
                f"The sampler 'pymc' has no option {option!r} for {method.__name__}. "
                + suggest(option, choices)
            )
    if not positive_number("target_accept", options.get("target_accept", 0.5)) < 1:
        raise InputError(f"target_accept must be below 1, but is {options['target_accept']!r}.")
    return method


class Stepper:
    """A chain's state is its position and the step method's `sampling_state`, as plain values."""

    def __init__(self, space: Whitened, method: type, options: Mapping[str, Any]):
        dim = space.centers.shape[1]
        self._density = LogDensity(space, with_gradient=method in (pm.NUTS, pm.HamiltonianMC))
        defaults: dict[str, Any] = {"target_accept": 0.9} if method is pm.NUTS else {}
        with _scope(), pm.Model(model=None):
            if method is pm.NUTS and dim <= MOST_DENSE_DIM and "scaling" not in options:
                # The coordinates undo the correlations at the peak, but near a bound those of the bulk differ.
                defaults["potential"] = QuadPotentialFullAdapt(dim, np.zeros(dim), np.eye(dim), 10, rng=0)
            pm.Potential("posterior", self._density(pm.Flat("w", shape=(dim,)))[0])
            # The graph is a single Python call, for which a C or Numba compiler has nothing to gain.
            self._step = method(
                initial_point={"w": np.zeros(dim)},
                compile_kwargs={"mode": IN_PYTHON},
                rng=0,
                **(defaults | dict(options)),
            )
        self._fresh = self._step.sampling_state

    def begin(self, w: Array) -> dict[str, Any]:
        return {"position": w, "step": _plain(self._fresh)}

    def advance(
        self, rng: np.random.Generator, state: Mapping[str, Any], chain: int, length: int, stop_tuning: bool
    ) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the chain's new state, and the record of each step."""
        self._density.chain = chain
        self._step.sampling_state = _filled(self._fresh, state["step"], rng)
        if stop_tuning:
            self._step.stop_tuning()
        point, rows = {"w": state["position"]}, []
        with _scope():
            for _ in range(length):
                walls = self._density.walls
                point, (row,) = self._take_step(point)
                if "diverging" in row:
                    row["met_wall"] = self._density.walls > walls
                    row["diverging"] &= not row["met_wall"]
                rows.append(
                    row | {"position": point["w"].copy(), "log_density": self._density.at(point["w"])}
                )
        names = [name for name in rows[0] if not name.startswith(DROPPED)]
        record = {ARVIZ_NAMES.get(name, name): np.array([row[name] for row in rows]) for name in names}
        return {"position": point["w"], "step": _plain(self._step.sampling_state)}, record

    def _take_step(self, point: dict[str, Array]) -> Any:
        try:
            return self._step.step(point)
        except BatError as copy:
            error = self._density.error or copy
            raise error from error.__cause__


@contextlib.contextmanager
def _scope() -> Iterator[None]:
    with pytensor.config.change_flags(floatX="float64"), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pymc|pytensor")
        yield


def _changing(state: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(state) if not field.metadata.get("frozen")]


def _plain(state: Any) -> Any:
    if isinstance(state, RandomGeneratorState):
        return None
    if dataclasses.is_dataclass(state):
        return {name: _plain(getattr(state, name)) for name in _changing(state)}
    return state


def _filled(template: Any, stored: Any, rng: np.random.Generator) -> Any:
    """The inverse of `_plain`. Generators are seeded anew from `rng`, which the core saves."""
    if isinstance(template, RandomGeneratorState):
        return get_state_from_generator(np.random.default_rng(rng.integers(2**63, size=2)))
    if dataclasses.is_dataclass(template) and not isinstance(template, type):
        if missing := set(_changing(template)) - stored.keys():
            raise BackendError(
                f"The checkpoint lacks {min(missing)!r}, which PyMC {pm.__version__} needs. Resume it with the "
                "PyMC that wrote it."
            )
        fields = {name: _filled(getattr(template, name), stored[name], rng) for name in _changing(template)}
        return dataclasses.replace(template, **fields)
    return stored
