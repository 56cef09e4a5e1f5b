"""The likelihood L given in place of ln L.

The check is our own. A logarithm has no reason to stay above 0. A probability never goes below it, and over most of
a prior that is wider than the posterior it is smaller than its peak by many powers of ten.
"""

import numpy as np

from batcore.audit.finished import FinishedRun
from batcore.model.black_box import BlackBox, numerical_scope
from batcore.plugin.posterior import Posterior
from batcore.results.findings import Finding, problem
from batcore.stats.types import Array

# A Gaussian falls to this share of its peak at 3.4 standard deviations. It must be below that over a quarter of
# the prior, which no power up to the fourth is.
TINY_SHARE = 3e-3
# The screening's values have had the log prior added, so nothing smaller than this is left of them.
ROUNDING = 1e-9
# The prior draws at which the function itself is then asked.
DRAWS = 24
_LOGARITHMS = {"log", "log1p", "logaddexp", "logsumexp", "softplus"}


def check(finished: FinishedRun) -> list[Finding]:
    # A χ² is never negative either.
    if any(finding.code == "wrong_sign" for finding in finished.findings):
        return []
    return logarithm_findings(finished.posterior, finished.mode)


def logarithm_findings(posterior: Posterior, mode: Array) -> list[Finding]:
    draws = posterior.screened.points
    values = posterior.screened.values - posterior.priors.log_density(draws)
    if posterior.likelihood is None or values.min() < -ROUNDING:
        return []
    if np.quantile(values, 0.25) > TINY_SHARE * values.max() + ROUNDING:
        return []
    box = posterior.likelihood.box
    order = np.argsort(-values, kind="stable")
    # Ranks that grow geometrically reach both a narrow peak's flanks and the far tail.
    ranks = np.unique(np.geomspace(1, len(order), DRAWS).astype(int)) - 1
    points = np.concatenate([mode[None], draws[order[ranks]]])
    own = box.values(points, "all")
    peak, tiny = own.max(), own[(own > 0) & (own < TINY_SHARE * own.max())]
    # log(1 + a peak) has the same tails, and is right. A function that stays below 1 says too little either way.
    if not own.min() >= 0 or (peak > 1 and _takes_logarithm(box)):
        return []
    # A step or a hinge is exactly 0, and never tiny. A long product is exactly 0 too, but underflows.
    if tiny.size < 2 and not ((own == 0).any() and _underflows(box, points[np.argmin(own)])):
        return []
    text = (
        "The function seems to return the likelihood L and not its logarithm: it is never negative, and over "
        f"much of the prior it is next to 0 (its highest value is {peak:.3g}). Return ln L, as a sum of logs."
    )
    return [problem("no_logarithm", text)]


def _takes_logarithm(box: BlackBox) -> bool:
    code = getattr(box.function, "__code__", None)
    return code is not None and not _LOGARITHMS.isdisjoint(code.co_names)


def _underflows(box: BlackBox, point: Array) -> bool:
    faults: list[str] = []
    with numerical_scope(), np.errstate(call=lambda kind, _: faults.append(kind), under="call"):
        box.call(point, "all")
    return bool(faults)
