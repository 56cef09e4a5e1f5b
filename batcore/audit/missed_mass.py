"""An integral that is smaller than the mass of one peak, and so has missed it."""

import numpy as np

from batcore.audit.missed_modes import SURE_MARGIN, least_log_mass
from batcore.plugin.contract import Integral
from batcore.plugin.posterior import Posterior
from batcore.plugin.toolkit.search import search


def missed_mass(posterior: Posterior, rng: np.random.Generator, integral: Integral) -> list[str]:
    """Weigh the peaks that the integrator was given; or, if it asked for none, those of a new search."""
    peaks = posterior.shared_search.peaks or search(posterior, rng).peaks
    with posterior.exploring():
        masses = [least_log_mass(posterior, rng, peak) for peak in peaks[:3]]
    gap = max(masses) - integral.log_evidence
    if not gap > 5 * integral.error + SURE_MARGIN:
        return []
    center = posterior.unconstrained.to_points(peaks[int(np.argmax(masses))].center)
    where = posterior.layout.describe(center, digits=4)
    return [f"The integral has missed the mode near {where}, which alone raises ln Z by {gap:.1f} or more."]
