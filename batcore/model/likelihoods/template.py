"""A histogram as a sum of known shapes.

A systematic shift moves each bin along a polynomial of sixth order between its values at −1 and +1, and along a
straight line beyond. That is HistFactory's additive interpolation, which pyhf calls "code4p".
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np

from batcore.errors import DataError, InputError, UnknownNameError, suggest
from batcore.model.arguments import Arguments
from batcore.model.likelihoods import checks
from batcore.model.likelihoods.base import Parameters
from batcore.model.likelihoods.finite_templates import TemplateErrors
from batcore.model.likelihoods.fit import ScoreSampler, in_blocks
from batcore.model.likelihoods.foreign_histograms import edges_of, is_histogram, variances_of
from batcore.model.likelihoods.points import Points
from batcore.model.likelihoods.poisson import Counts, PoissonFit, deviance_pulls
from batcore.model.likelihoods.watched import Watched
from batcore.model.units import in_unit, unit_of
from batcore.stats.types import Array


class _TemplateData:
    def __init__(
        self,
        templates: Any,
        counts: Any,
        shifts: Any,
        edges: Any,
        variances: Any = None,
        template_variances: Any = None,
    ) -> None:
        self.units = unit_of(edges), None
        self.counts = Counts(counts, variances)
        self._own_edges = edges_of(counts)
        edges = self._own_edges if edges is None else edges
        self._template_units = {name: unit_of(shape) for name, shape in templates.items()}
        self.edges = None if edges is None else checks.edge_array(edges, self.counts.values)
        self.axis = np.arange(self.counts.values.size + 1) - 0.5 if self.edges is None else self.edges
        self.templates = {
            name: self._shape(f"templates[{name!r}]", name, shape) for name, shape in templates.items()
        }
        self.shifts = {name: self._variations(name, moved) for name, moved in shifts.items()}
        self.shapes = {name: shape / shape.sum() for name, shape in self.templates.items()}
        # For each template, the shifts that move it, with the odd and the even part of each change.
        self.changes: dict[str, list[tuple[str, Array, Array]]] = {name: [] for name in self.templates}
        for shift, variations in self.shifts.items():
            for name, (down, up) in variations.items():
                nominal = self.templates[name]
                odd, even = (up - down) / 2, (up + down) / 2 - nominal
                self.changes[name].append((shift, odd / nominal.sum(), even / nominal.sum()))
        varied = [shape for moved in self.shifts.values() for pair in moved.values() for shape in pair]
        is_possible = np.any([*self.templates.values(), *varied], axis=0) | (self.counts.values == 0)
        rule = "every template is 0 in that bin, so nothing can fill it. Add a background, or merge or drop the bin"
        checks.require("counts", self.counts.values, is_possible, rule)
        if template_variances is True:
            template_variances = {name: _own_variances(name, shape) for name, shape in templates.items()}
        self.variances = {
            name: self._variances(name, given) for name, given in (template_variances or {}).items()
        }
        self.errors: TemplateErrors | None = None
        if self.variances:
            rows = [(shape, self.variances.get(name, 0 * shape)) for name, shape in self.templates.items()]
            self.errors = TemplateErrors(*np.reshape(rows, (len(rows), 2, -1)).swapaxes(0, 1))

    def _variances(self, name: str, given: Any) -> Array:
        label = f"template_variances[{name!r}]"
        if name not in self.templates:
            raise UnknownNameError(f"{label} is for no template. {suggest(name, self.templates)}")
        unit, shape = self._template_units[name], self.templates[name]
        given = _own_variances(name, given) if is_histogram(given) else given
        variances = checks.finite_array(
            label, in_unit(label, given, "" if unit is None else unit**2, DataError)
        )
        checks.require_same_shape(label, variances, f"templates[{name!r}]", shape)
        checks.require(label, variances, variances >= 0, "a sum of squared weights cannot be negative")
        return variances

    def _shape(self, label: str, template: str, values: Any) -> Array:
        unit = self._template_units[template]
        shape = checks.finite_array(label, in_unit(label, values, "" if unit is None else unit, DataError))
        checks.require_same_shape(label, shape, "counts", self.counts.values)
        edges, wanted = edges_of(values), self._own_edges
        if (
            edges is not None
            and wanted is not None
            and not np.allclose(edges, wanted, atol=1e-6 * np.ptp(wanted))
        ):
            raise DataError(f"{label} and counts are histograms with different edges.")
        checks.require(label, shape, shape >= 0, "a shape cannot be negative")
        if not shape.any():
            raise DataError(f"{label} is 0 in every bin, so it has no shape.")
        return shape

    def _variations(self, shift: str, variations: Any) -> dict[str, tuple[Array, Array]]:
        label = f"shifts[{shift!r}]"
        if shift in self.templates:
            raise InputError(f"{shift!r} names both a yield and a shift. Rename one of them.")
        checked = {}
        for name, pair in variations.items():
            if name not in self.templates:
                raise UnknownNameError(
                    f"{label} moves {name!r}, which is no template. {suggest(name, self.templates)}"
                )
            if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
                raise InputError(
                    f"{label}[{name!r}] must be a pair (down, up): the template at −1 and at +1."
                )
            down, up = (self._shape(f"{label}[{name!r}][{side}]", name, pair[side]) for side in (0, 1))
            checked[name] = down, up
        return checked


class TemplateFit(PoissonFit):
    """Poisson counts whose means are a sum of known shapes, each scaled to its yield.

    Parameters
    ----------
    templates : dict
        Maps each yield's name to a shape with one value for each bin. Shapes are normalised to a sum of
        1, so that a yield is the expected number of events.
    counts : array_like or histogram
        Whole numbers, none negative; or with `variances`, each bin's sum of weights. A histogram of hist,
        boost-histogram or uproot brings its own variances.
    variances : array_like, optional
        For weighted counts, each bin's sum of squared weights.
    template_variances : dict or True, optional
        The templates' own statistical errors, which are integrated out: by name, each bin's sum of squared
        weights, on the scale of the template as given. For plain simulated counts that is the template itself.
        True takes them from the templates, which must then be histograms or plain counts. A template that
        has none is exact.
    shifts : dict, optional
        Systematic effects, as ``{parameter: {template: (down, up)}}``. `down` and `up` are the template
        with that parameter at −1 and +1, on the scale of the nominal one, so they may change the rate too.
        The change is smooth between them, and straight beyond. The prior is usually ``Normal(0, 1)``.
    edges : array_like, optional
        The bins' edges, for plots and `curve`. By default those of a histogram, or else x is the bin's index.

    Raises
    ------
    DataError
        Naming the array and the first position that is at fault.

    Examples
    --------
    >>> fit = bat.TemplateFit(
    ...     {"signal": [0, 1, 0], "background": [10, 10, 10]},
    ...     counts=[9, 18, 12],
    ...     shifts={"slope": {"background": ([12, 10, 8], [8, 10, 12])}},
    ... )
    >>> fit.points(signal=5, background=30, slope=1).expected
    array([ 8., 15., 12.])
    """

    def __init__(
        self,
        templates: Mapping[str, Any],
        counts: Any,
        *,
        variances: Any = None,
        template_variances: Mapping[str, Any] | Literal[True] | None = None,
        shifts: Mapping[str, Mapping[str, Any]] | None = None,
        edges: Any = None,
    ) -> None:
        # The parameters are settled here, so the fit follows the arrays but not the dicts that name them.
        templates = _named("templates", templates, "each yield's name to its shape")
        shifts = _named("shifts", shifts, "each name to its variations") if shifts else {}
        shifts = {
            name: _named(f"shifts[{name!r}]", moved, "a template's name to its shapes (down, up)")
            for name, moved in shifts.items()
        }
        if not isinstance(template_variances, bool | None):
            template_variances = _named(
                "template_variances", template_variances, "a template's name to its variances"
            )
        self._arguments = Arguments((*templates, *shifts))
        self._data = Watched(_TemplateData, templates, counts, shifts, edges, variances, template_variances)

    def __call__(self, /, **parameters: Any) -> float:
        data = self._data.get()
        if data.errors is None:
            return data.counts.log_likelihood(self._means(data, parameters))
        return data.errors.log_likelihood(data.counts, self._events_by_template(data, parameters))

    def curve(self, x: Any, /, **parameters: Any) -> Array:
        """Return the expected count of the bin that holds each `x`, or 0 outside the histogram."""
        data = self._data.get()
        means = np.ravel(self._means(data, parameters))
        edges = data.axis
        x = self._positions(x)
        return np.where((x >= edges[0]) & (x <= edges[-1]), means[np.digitize(x, edges[1:-1])], 0.0)

    def points(self, /, **parameters: Any) -> Points:
        """Return the counts with their errors, the expectation at these parameters, and the pulls."""
        data = self._data.get()
        edges = data.axis
        half_widths = np.diff(edges) / 2
        points = data.counts.points(
            edges[:-1] + half_widths, half_widths, self._means(data, parameters), "Counts"
        )
        return dataclasses.replace(points, pulls=self._residuals(parameters)[0].ravel())

    def __repr__(self) -> str:
        return f"TemplateFit({' + '.join(self._data.get().templates)}, {self._size} counts)"

    def _means(self, data: _TemplateData, parameters: Parameters) -> Any:
        return sum(self._parts(data, parameters), 0.0)

    def _parts(self, data: _TemplateData, parameters: Parameters) -> list[Any]:
        parts = []
        for name, shape in data.shapes.items():
            for shift, odd, even in data.changes[name]:
                size = _scalar(parameters, shift)
                shape = shape + size * odd + size * _smooth_sign(size) * even
            parts.append(_scalar(parameters, name) * shape)
        return parts

    def _events_by_template(self, data: _TemplateData, parameters: Parameters) -> Any:
        return np.stack([np.ravel(data.counts.in_events(part)) for part in self._parts(data, parameters)])

    def _possible_parts(self, parameters: Parameters) -> Array:
        self._expected_events(parameters)
        return self._events_by_template(self._data.get(), parameters)

    @property
    def _has_rest(self) -> bool:
        return self._data.get().errors is not None

    @property
    def _ensemble_cost(self) -> int:
        return self._size * (1 + 5 * len(self._data.get().shapes) * self._has_rest)

    def _residuals(self, parameters: Parameters) -> tuple[Array, float]:
        data = self._data.get()
        if data.errors is None:
            return super()._residuals(parameters)
        ratios, rest = data.errors.split(data.counts, self._events_by_template(data, parameters))
        return deviance_pulls(np.ravel(data.counts.values - self._means(data, parameters)), ratios), rest

    def _draw(self, rng: np.random.Generator, parameters: Parameters) -> Array:
        data = self._data.get()
        if data.errors is None:
            return super()._draw(rng, parameters)
        events = data.errors.draw(rng, self._possible_parts(parameters), 1)
        return events.reshape(data.counts.values.shape) * data.counts.unit

    def _score_sampler(self, parameters: Parameters) -> ScoreSampler:
        errors = self._data.get().errors
        if errors is None:
            return super()._score_sampler(parameters)
        parts = self._possible_parts(parameters)
        return in_blocks(lambda rng, size: errors.scores(errors.draw(rng, parts, size), parts), parts.size)

    def _scores(self, data_sets: Array, parameters: Parameters) -> Array:
        errors = self._data.get().errors
        if errors is None:
            return super()._scores(data_sets, parameters)
        return errors.scores(self._events_of(data_sets), self._possible_parts(parameters))

    def _with_data(self, measured: Any) -> Self:
        data = self._data.get()
        return type(self)(
            data.templates,
            measured,
            variances=data.counts.known_weights,
            template_variances=data.variances or None,
            shifts=data.shifts,
            edges=data.edges,
        )


def _own_variances(name: str, template: Any) -> Array:
    label = f"templates[{name!r}]"
    stored = variances_of(label, template)
    advice = ", to be their own variances. Give template_variances as a dict"
    return checks.count_array(label, template, advice) if stored is None else stored


def _named(label: str, mapping: Any, meaning: str) -> dict[str, Any]:
    named = dict(mapping.items()) if hasattr(mapping, "items") else {}
    if not named or not all(isinstance(name, str) for name in named):
        raise InputError(f"{label} must be a dict that maps {meaning}, with text for names.")
    return named


def _scalar(parameters: Parameters, name: str) -> Any:
    if name not in parameters:
        raise InputError(f"TemplateFit needs a value for {name!r}.")
    return parameters[name]


def _smooth_sign(value: Any) -> Any:
    """Go from −1 to 1 with two continuous derivatives: a kink would trouble Minuit and gradient samplers."""
    inside = np.minimum(np.maximum(value, -1.0), 1.0)
    square = inside * inside
    return inside * (15 - square * (10 - 3 * square)) / 8
