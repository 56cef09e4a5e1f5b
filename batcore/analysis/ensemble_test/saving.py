"""The checkpoint of an ensemble test: a header that identifies it, and then a record for each wave of ensembles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from batcore.analysis.ensemble_test.runs import PILOTS, Ensemble, Outcome, Plan, model_of
from batcore.analysis.ensemble_test.truths import Truths
from batcore.io.checkpoint import ENSEMBLE_TEST, FORMAT_VERSION
from batcore.model.model import parameters_of
from batcore.run import identity
from batcore.run.checkpoint import HeldFile
from batcore.stats.types import Array


class SavedEnsembles(HeldFile):
    def resume(self, plan: Plan, truths: Truths, probes: Array) -> list[Outcome]:
        """Return the outcomes so far. A new file keeps the first data sets' likelihoods at `probes`."""
        run = {"backend": ENSEMBLE_TEST, "seed": plan.seed, "compiled": True, "engine": plan.backend}
        run |= identity.fingerprint({"truth": truths.chosen | truths.fixed, **plan.keywords})
        records = self._file.records()
        if (header := next(records, None)) is None:
            data = _data(plan, truths, probes)
            model = identity.describe_model(plan.model)
            self._file.append({"model": model, "run": run, "probes": probes, **data}, FORMAT_VERSION)
            return []
        self._refuse(
            identity.setting_change(header["run"], run) or identity.model_change(header["model"], plan.model)
        )
        self._refuse(_data_change(header, _data(plan, truths, header["probes"])))
        return [
            Outcome(*fields)
            for record in records
            for fields in zip(*(record[name] for name in Outcome._fields), strict=True)
        ]

    def add(self, outcomes: Sequence[Outcome]) -> None:
        self._file.append(dict(zip(Outcome._fields, zip(*outcomes, strict=True), strict=True)))


def _data(plan: Plan, truths: Truths, probes: Array) -> dict[str, Array]:
    models = [model_of(plan, Ensemble(number, truths[number])) for number in range(PILOTS)]
    values = [parameters_of(m).log_posterior(m.log_prior, m.likelihood, probes, "all") for m in models]
    return {"truths": truths.block(0)[:PILOTS], "log_posterior": np.array(values)}


def _data_change(stored: Mapping[str, Any], now: Mapping[str, Array]) -> str | None:
    if not np.allclose(stored["truths"], now["truths"], rtol=identity.RELATIVE, atol=0):
        return "the nuisances have changed"
    if not np.allclose(stored["log_posterior"], now["log_posterior"], identity.RELATIVE, identity.ABSOLUTE):
        return "the likelihood or the simulation has changed"
    return None
