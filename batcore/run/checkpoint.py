"""Saving a run as it goes, and taking it up again."""

import contextlib
import copy
import dataclasses
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np

from batcore.errors import BackendError, CheckpointError
from batcore.io.checkpoint import CheckpointFile
from batcore.model.coordinates import Learnt, coordinates_of
from batcore.model.model import Model, as_black_box, parameters_of
from batcore.plugin.budget import Plan
from batcore.plugin.contract import Draws, Integral
from batcore.plugin.posterior import Posterior, Screened
from batcore.plugin.term import Pool
from batcore.results.display import plain
from batcore.results.files.description import version_for
from batcore.run import identity
from batcore.run.assembly import in_user_parameters
from batcore.run.collection import Collection, join, per_draw, with_arrays
from batcore.run.interrupts import Interrupts
from batcore.run.record import versions
from batcore.run.request import Attempt, Request
from batcore.stats.types import Array

SECONDS_BETWEEN_SAVES = 0.5
# Saving takes no more than one part in this many of the time, however slow the disk.
WORK_FOR_EACH_SAVE = 50
# The likelihood is stored at this many points, so that changed data are noticed.
PROBES = 6


class HeldFile:
    """A checkpoint file that no other run can write to meanwhile."""

    def __init__(self, path: str | os.PathLike[str]):
        import filelock

        self._file = CheckpointFile(path)
        self.path = self._file.path
        if not self.path.parent.is_dir():
            raise CheckpointError(f"The folder {self.path.parent} of the checkpoint does not exist.")
        self._lock = filelock.FileLock(f"{self.path.resolve()}.lock", timeout=0)

    def __enter__(self) -> Self:
        import filelock

        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise CheckpointError(f"Another run is writing to the checkpoint {self.path}.") from None
        except OSError as error:
            raise CheckpointError(
                f"The checkpoint {self.path} cannot be locked: {error.strerror}."
            ) from error
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self._file.wait()
        finally:
            self._lock.release()

    @property
    def seed(self) -> int | None:
        header = next(self._file.records(), None)
        return header["run"]["seed"] if header else None

    def _refuse(self, change: str | None) -> None:
        if change:
            raise CheckpointError(
                f"The checkpoint {self.path} is of another run: {change}. It was left as it was; "
                "choose another path, or delete it."
            )


class Checkpoint(HeldFile):
    """One sampler's hold on a checkpoint file."""

    def __init__(self, path: str | os.PathLike[str], request: Request):
        if "state" not in request.sampler.keywords:
            raise BackendError(f"{request.sampler} cannot resume, so it cannot use a checkpoint.")
        super().__init__(path)
        self._interrupts = Interrupts()
        self._unsaved: dict[str, Any] | None = None
        self._unsaved_parts: list[dict[str, Array]] = []
        self._since_state: list[dict[str, Array]] = []
        self._next_save, self._saves_all = 0.0, False

    @property
    def learnt(self) -> Learnt | None:
        """The free coordinates that the run began in, which its sampler's state is given in."""
        header = next(self._file.records(), None)
        return header.get("learnt") if header else None

    @property
    def attempt(self) -> Attempt | None:
        """What `auto` chose, which holds even if this release would choose otherwise."""
        header = next(self._file.records(), None)
        return Attempt(**header["attempt"]) if header and "attempt" in header else None

    def in_stored_form(self, model: Model) -> Model:
        """A run that began as a black box goes on as one, even if this release could compile its model."""
        header = next(self._file.records(), None)
        return (
            as_black_box(model)
            if header and not header["run"]["compiled"] and model.compile == "auto"
            else model
        )

    def screened_posterior(self, model: Model, pool: Pool | None, plan: Plan) -> Posterior | None:
        """The black box of a surrogate's run, whose calls are too dear to screen it twice. `resume` still probes it."""
        header = next(self._file.records(), None)
        if not header or "screened" not in header or model.compile is True:
            return None
        self._refuse(identity.model_change(header["model"], model))
        stored, coordinates = header["screened"], coordinates_of(parameters_of(model), self.learnt)
        posterior = Posterior(as_black_box(model), coordinates, pool, plan=plan)
        posterior.screened = Screened(stored["points"], stored["values"])
        posterior.evaluations, posterior.failure = stored["evaluations"], stored["failure"]
        return posterior

    def resume(
        self,
        request: Request,
        posterior: Posterior,
        seed: int,
        start: Array | None,
        rng: np.random.Generator,
        collection: Collection,
    ) -> Mapping[str, Any] | None:
        """Fill the collection and set `rng` from the file, and return the sampler's state; None for a new file."""
        self._posterior, self._evaluations_before = posterior, posterior.evaluations
        self._saves_all = request.is_surrogate
        run, records = identity.describe_run(request, posterior, seed, start), self._file.records()
        header = next(records, None)
        if header is None:
            model = identity.describe_model(posterior.model)
            libraries = versions(*request.sampler.engine)
            is_dear = request.is_surrogate and not any(term.compiled for term in posterior.terms)
            screened = {
                **vars(posterior.screened),
                "evaluations": posterior.evaluations,
                "failure": posterior.failure,
            }
            self._file.append(
                {
                    "model": model,
                    "run": run,
                    "probe": identity.probe(posterior, probe_points(posterior)),
                    "versions": libraries,
                    **({"attempt": dataclasses.asdict(request.attempt)} if request.attempt else {}),
                    **({"screened": screened} if is_dear else {}),
                    **({"learnt": posterior.coordinates.learnt} if posterior.coordinates.is_mapped else {}),
                },
                version_for(model["priors"]),
            )
            return None
        self._refuse(
            identity.model_change(header["model"], posterior.model)
            or identity.run_change(header["run"], run, request)
            or identity.likelihood_change(header["probe"], posterior)
        )
        last = replay(records, collection)
        if "screened" in header and posterior.likelihood:
            self._evaluations_before = header["screened"]["evaluations"]
            made = self._evaluations_before + (last["evaluations"] if last else 0)
            posterior.plan.foretell(posterior.likelihood.seconds_a_row, posterior.workers, made=made)
        if last is None:
            return None
        assert collection.latest is not None and collection.latest.log_posterior is not None
        # Far from the posterior, where the first probes lie, a large value could hide a small change.
        points, values = (
            collection.latest.points[:, -1:].reshape(-1, posterior.dim),
            collection.latest.log_posterior[:, -1:],
        )
        self._refuse(
            identity.likelihood_change(
                {"points": points, "log_likelihood": values.ravel() - posterior.priors.log_density(points)},
                posterior,
            )
        )
        rng.bit_generator.state = last["rng"]
        posterior.evaluations, posterior.nans = self._evaluations_before + last["evaluations"], last["nans"]
        state: Mapping[str, Any] = last["state"]
        return state

    @contextlib.contextmanager
    def saving_on_exit(self) -> Iterator[None]:
        with self._interrupts:
            try:
                yield
            finally:
                with self._interrupts.held():
                    self._save()

    @contextlib.contextmanager
    def adding(self, rng: np.random.Generator, collection: Collection) -> Iterator[None]:
        """Wraps the addition of a block, after which the run can go on from here if the block has a state."""
        with self._interrupts.held():
            yield
            block = collection.latest
            self._since_state += [collection.newest] if collection.newest else []
            if block is None or block.state is None:
                return
            self._unsaved_parts, self._since_state = self._unsaved_parts + self._since_state, []
            self._unsaved = {
                # The sampler may change its state in place before this is written.
                "state": copy.deepcopy(block.state),
                "rng": rng.bit_generator.state,
                "made": collection.made,
                "evaluations": self._posterior.evaluations - self._evaluations_before,
                "nans": self._posterior.nans,
                "latest": {name: values[:, -block.walkers :] for name, values in per_draw(block).items()},
                "problems": block.problems,
                "doubts": block.doubts,
                "info": plain(block.info),
                "evidence": block.evidence and dataclasses.asdict(block.evidence),
                "warmup": block.warmup,
                "walkers": block.walkers,
            }
            if self._saves_all or time.monotonic() >= self._next_save:
                self._save()

    def _save(self) -> None:
        if self._unsaved is not None:
            began = time.monotonic()
            record = {**self._unsaved, "draws": join(self._unsaved_parts) if self._unsaved_parts else None}
            if self._posterior.coordinates.is_mapped:
                # A file holds no code, so `load` could not map the free coordinates.
                record["reported"] = {name: self._reported(record[name]) for name in ("draws", "latest")}
            self._file.append(record)
            self._unsaved, self._unsaved_parts = None, []
            self._next_save = began + max(
                SECONDS_BETWEEN_SAVES, WORK_FOR_EACH_SAVE * (time.monotonic() - began)
            )

    def _reported(self, arrays: dict[str, Array] | None) -> dict[str, Array] | None:
        if arrays is None:
            return None
        return per_draw(
            in_user_parameters(with_arrays(Draws(np.empty(0)), arrays), self._posterior.coordinates)
        )


def probe_points(posterior: Posterior) -> Array:
    return np.concatenate([posterior.screened.best[None], posterior.screened.points[: PROBES - 1]])


def replay(records: Iterable[dict[str, Any]], collection: Collection) -> dict[str, Any] | None:
    last = None
    for last in records:
        if last["draws"] is not None:
            collection.parts.append(last["draws"])
    if last is not None:
        fields = {name: last[name] for name in ("problems", "doubts", "info", "warmup", "walkers")}
        evidence = last["evidence"] and Integral(**last["evidence"])
        collection.latest = with_arrays(Draws(np.empty(0), evidence=evidence, **fields), last["latest"])
        collection.made = last["made"]
    return last
