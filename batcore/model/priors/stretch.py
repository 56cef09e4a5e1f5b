"""A smooth map from the whole line onto a range, with a prior's bulk within a few units of zero."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# Beyond this, exp overflows.
_LARGEST_EXPONENT = 700.0


@dataclass(frozen=True)
class Stretch:
    """x = g(location + scale × z), where g is the identity, an exponential from one end, or a logistic between two.

    An end that is None is open. The fields may be arrays, or a compiler's proxies.
    """

    location: Any
    scale: Any
    lower: Any = None
    upper: Any = None

    @classmethod
    def around(cls, center: Any, width: Any, lower: Any, upper: Any) -> "Stretch":
        """For a density of about this centre and width, cut at these ends. It need not fit well to be right."""
        if lower is None and upper is None:
            return cls(center, width)
        location, scale = 0.0, 0.0
        for sign, end in ((1, lower), (-1, upper)):
            if end is not None:
                # Close to the mean distance from the end, for a Gaussian that is cut there.
                distance = sign * (center - end)
                distance = (distance + np.hypot(distance, 1.6 * width)) / 2
                location, scale = (
                    location + sign * np.log(distance),
                    scale + width / np.hypot(distance, width),
                )
        return cls(location, scale, lower, upper)

    def forward(self, z: Any) -> tuple[Any, Any]:
        """The values, and the log of each one's derivative."""
        t, log_scale = self.location + self.scale * z, np.log(self.scale)
        if self.lower is None and self.upper is None:
            return t, log_scale
        if self.upper is None:
            return self.lower + np.exp(np.minimum(t, _LARGEST_EXPONENT)), log_scale + t
        if self.lower is None:
            return self.upper - np.exp(np.minimum(-t, _LARGEST_EXPONENT)), log_scale - t
        log_below, log_above, width = -np.logaddexp(0, -t), -np.logaddexp(0, t), self.upper - self.lower
        return self.lower + width * np.exp(log_below), log_scale + np.log(width) + log_below + log_above

    def inverse(self, x: Any) -> Any:
        t = x if self.lower is None and self.upper is None else 0.0
        for sign, end in ((1, self.lower), (-1, self.upper)):
            if end is not None:
                t = t + sign * np.log(np.maximum(sign * (x - end), 1e-300))
        return (t - self.location) / self.scale
