"""The goodness-of-fit statistic of any likelihood: the sum of its terms' scores. Low values fit badly.

A p-value is the share of simulated data sets that score lower than the observed one. With the log-likelihood as
the score, this is the test of "the paper": Caldwell, Kollár and Kröninger, arXiv:0808.2552.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from batcore.errors import LikelihoodError, ModelError
from batcore.model.arguments import arguments_of
from batcore.model.likelihoods.base import Parameters, terms_of
from batcore.model.likelihoods.fit import Fit, ScoreSampler, data_set_of
from batcore.model.likelihoods.unbinned import UnbinnedFit
from batcore.model.returned import plain_values


class Statistic:
    """The paper's ln f, except that unbinned events are scored by minus the Anderson–Darling A².

    The tail of A² falls about as exp(−A²), so it adds to a log-likelihood on an equal footing.
    """

    def __init__(self, likelihood: Callable[..., Any]) -> None:
        terms = terms_of(likelihood)
        self.fits = [term for term in terms if isinstance(term, Fit)]
        self.data_sets = [data_set_of(fit) for fit in self.fits]
        self.plain_terms = [term for term in terms if not isinstance(term, Fit)]
        self._unbinned = [fit for fit in self.fits if isinstance(fit, UnbinnedFit)]

    @property
    def name(self) -> str:
        if not self._unbinned:
            return "log-likelihood"
        if self.plain_terms or any(data.scores_likelihood for data in self.data_sets):
            return "log-likelihood − Anderson-Darling A²"
        return "− Anderson-Darling A²"

    @property
    def data_points(self) -> int | None:
        """The number of points or bins in the ready likelihoods, or None where events have no bins."""
        return None if self._unbinned or not self.fits else sum(data.values.size for data in self.data_sets)

    def observed(self, parameters: Parameters) -> float:
        return sum(data.score(parameters) for data in self.data_sets) + self.plain_part(parameters)

    def plain_part(self, parameters: Parameters) -> float:
        values = (term(**arguments_of(term).select(parameters)) for term in self.plain_terms)
        return sum((_one_number(value) for value in values), 0.0)

    def of(self, ensemble: Callable[..., Any], parameters: Parameters) -> float:
        """Return the score of another data set, given as its likelihood."""
        other = Statistic(ensemble)
        if len(other._unbinned) != len(self._unbinned):
            raise ModelError(
                "Each ensemble must hold as many UnbinnedFit terms as the model's likelihood does."
            )
        if self.data_points and other.data_points and self.data_points != other.data_points:
            raise ModelError(
                f"An ensemble has {other.data_points} points, but the data have {self.data_points}."
            )
        lacks_plain_terms = self.fits and not other.plain_terms
        return other.observed(parameters) + (self.plain_part(parameters) if lacks_plain_terms else 0.0)

    def sampler(self, parameters: Parameters) -> ScoreSampler:
        """Return what draws scores. Only the ready likelihoods' data are simulated."""
        samplers = [data.score_sampler(parameters) for data in self.data_sets]
        constant = self.plain_part(parameters)
        return lambda rng, size: sum((draw(rng, size) for draw in samplers), np.full(size, constant))

    def chi2(self, parameters: Parameters) -> float | None:
        """Return χ² if the ready likelihoods are all Gaussian, and otherwise None."""
        parts = [data.exact_chi2(parameters) for data in self.data_sets]
        return None if not parts or None in parts else sum(filter(None, parts), 0.0)

    def takes(self, name: str) -> bool:
        return any(arguments_of(fit).accepts(name) for fit in self.fits)

    def error_scales(self, parameters: Parameters, free: Iterable[str]) -> list[str]:
        """Return the free parameters that move a graph's errors and not its curve, so hiding a misfit."""
        return [
            name for name in free if any(data.is_error_scale(name, parameters) for data in self.data_sets)
        ]


def _one_number(value: Any) -> float:
    array = np.asarray(plain_values("The value of the likelihood", value))
    if array.size != 1 or array.dtype.kind not in "iuf":
        raise LikelihoodError(f"A likelihood must return one real number, but returned {value!r:.80}.")
    return float(array.item())
