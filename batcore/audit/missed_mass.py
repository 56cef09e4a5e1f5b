"""An integral that is smaller than the mass of one peak, and so has missed it."""

import numpy as np

from batcore.audit.missed_modes import SURE_MARGIN, least_log_mass
from batcore.plugin.contract import Integral
from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.search import search


def missed_mass(posterior: Posterior, rng: np.random.Generator, integral: Integral) -> list[str]:
    """A search of the core's own, so that no integrator is judged by the peaks that it found itself."""
    peaks = search(
        posterior, rng, also_from=np.array(posterior.recent_best).reshape(-1, posterior.dim)[-1:]
    ).peaks
    with posterior.exploring():
        log_mass, peak = max(
            ((least_log_mass(posterior, rng, peak), peak) for peak in peaks[:3]), key=lambda p: p[0]
        )
    if not log_mass > integral.log_evidence + 5 * integral.error + SURE_MARGIN:
        return []
    where = posterior.layout.describe(posterior.unconstrained.to_points(peak.center), digits=4)
    gap = log_mass - integral.log_evidence
    return [f"The integral has missed the mode near {where}, which alone raises ln Z by {gap:.1f} or more."]
