"""Data beside their expectation, in one form for every kind of fit."""

from dataclasses import dataclass

from batcore.stats.types import Array

# The probability of a Gaussian beyond one standard deviation, on one side.
ONE_SIGMA_TAIL = 0.15865525393145707


@dataclass(frozen=True, eq=False)
class Points:
    """What a plot of a fit shows. Each array has one value for each point or bin.

    Attributes
    ----------
    x : array
        The positions or bin centres; the points' indices where x has several coordinates.
    x_error : array
        Half a bin's width, or the error on x, or zero.
    observed, expected : array
        The data and the prediction, in the units of the fit's `curve`.
    below, above : array
        How far the 68 % error bar reaches on each side of `observed`.
    pulls : array
        Observed minus expected, in standard deviations. For counts, the signed root of the deviance.
    label : str
        What `observed` measures, for an axis.
    has_curve : bool
        Whether `curve` is a function of `x` that may be drawn between the points.
    sections : tuple
        For bins of several histograms side by side, the name of each and the x at which it begins.

    Examples
    --------
    >>> bat.GraphFit(lambda x, a: a * x, [1, 2], [2.5, 3.0], sigma=0.5).points(a=2).pulls
    array([ 1., -2.])
    """

    x: Array
    x_error: Array
    observed: Array
    below: Array
    above: Array
    expected: Array
    pulls: Array
    label: str
    has_curve: bool = True
    sections: tuple[tuple[str, float], ...] = ()
