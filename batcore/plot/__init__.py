"""Pictures of answers, drawn with Matplotlib.

Each plot draws into the `ax=` or `fig=` that it is given, or into a new figure, and returns that.
None changes Matplotlib's settings.
"""

from batcore.plot.chains import correlation, trace
from batcore.plot.checks import calibration, engines, likelihood_ratio, p_value
from batcore.plot.fits import fit
from batcore.plot.joints import corner, joint
from batcore.plot.limits import expected_limit
from batcore.plot.marginals import marginal, prior_posterior
from batcore.plot.ranking import impacts
from batcore.plot.vectors import elements

__all__ = [
    "calibration",
    "corner",
    "correlation",
    "elements",
    "engines",
    "expected_limit",
    "fit",
    "impacts",
    "joint",
    "likelihood_ratio",
    "marginal",
    "p_value",
    "prior_posterior",
    "trace",
]
