"""A likelihood and its priors."""

import copy
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from batcore.errors import ModelError
from batcore.model.arguments import arguments_of
from batcore.model.likelihoods.base import Likelihood, terms_of
from batcore.model.likelihoods.statistic import Statistic
from batcore.model.likelihoods.unbinned import UnbinnedFit
from batcore.model.linked_priors import LinkedPriors, elements
from batcore.model.other_tools import refuse_minuit, vector_advice
from batcore.model.parameters import ParameterSpace
from batcore.model.priors import Prior, as_prior
from batcore.model.priors.base import unit_of_prior
from batcore.model.priors.mapped import map_of
from batcore.model.separate_priors import SeparatePriors
from batcore.model.units import curve_units, factor, in_unit, unit_of
from batcore.stats.frozen import FrozenDict, read_only
from batcore.terminal import encodable


class Model:
    """A likelihood and the priors of its parameters: all that an engine needs.

    Parameters
    ----------
    likelihood
        A function that takes the parameters as keywords and returns the log-likelihood, or a ready
        likelihood such as `GraphFit`. −∞ rejects a point.
    priors
        A prior for each parameter. A tuple is `Uniform`, a number or a NumPy array fixes the parameter,
        and a frozen SciPy distribution works. A prior may depend on other parameters, as in
        `Normal("mu", "tau")`, and a tuple of names takes a vector prior apart.
    name
        What reports call the model.
    log_prior
        A further, joint term of the prior, such as a constraint. It takes any of the parameters.
        The evidence is divided by the prior mass that it leaves.
    log_evidence
        The analytic ln Z, if known. `evidence` then returns it.
    gradient
        A function that returns the log-likelihood's derivatives as a dict by name. It is checked
        numerically before each run, and used where the likelihood does not compile.
    simulate
        `simulate(rng, /, **parameters)` draws one new data set and returns its likelihood.
        Ready likelihoods bring their own.
    on_nan
        With "raise", a NaN or +∞ at a prior draw is a `LikelihoodError`. With "reject" it counts as −∞.
    compile
        With "auto", what cannot be compiled runs as a black box, with a warning. True makes that an
        error, and False skips the attempt.

    Attributes
    ----------
    priors
        The priors of the free parameters, by name.
    fixed
        The values of the fixed parameters, by name.

    Examples
    --------
    >>> bat.Model(lambda s, b: 3 * np.log(s + b) - (s + b), {"s": (0, 20), "b": 1.5}, name="three events")
    Model('three events': s ~ Uniform(0, 20), b = 1.5)
    """

    # True where `log_prior` is known to leave a mass of exactly 1, so that none need be estimated.
    _log_prior_is_normalised = False
    # True once the likelihood has been replaced, as it is for each of many data sets.
    _is_one_of_many = False
    _derived_bounds: Mapping[str, tuple[Any, Any]] = FrozenDict()

    def __init__(
        self,
        likelihood: Callable[..., Any],
        priors: Mapping[Any, Any],
        *,
        name: str | None = None,
        log_prior: Callable[..., Any] | None = None,
        log_evidence: float | None = None,
        gradient: Callable[..., Mapping[str, Any]] | None = None,
        simulate: Callable[..., Any] | None = None,
        on_nan: Literal["raise", "reject"] = "raise",
        compile: bool | Literal["auto"] = "auto",
    ):
        if on_nan not in ("raise", "reject"):
            raise ModelError(f"on_nan must be 'raise' or 'reject', but is {on_nan!r}.")
        if not isinstance(compile, bool) and compile != "auto":
            raise ModelError(f"compile must be 'auto', True or False, but is {compile!r}.")
        if log_evidence is not None and not (
            isinstance(log_evidence, numbers.Real) and np.isfinite(log_evidence)
        ):
            raise ModelError(f"log_evidence must be a finite number, but is {log_evidence!r}.")
        self.likelihood = likelihood
        self.name = None if name is None else str(name)
        self.log_prior = log_prior
        self.log_evidence = None if log_evidence is None else float(log_evidence)
        self.gradient = gradient
        self.on_nan = on_nan
        self.compile = compile
        self._own_simulate = simulate
        self._set_priors(_by_name(priors))
        self._check_arguments()

    @property
    def simulate(self) -> Callable[..., Any] | None:
        """The function that draws a new data set: the one given, or else the ready likelihood's."""
        return self._own_simulate or getattr(self.likelihood, "simulate", None)

    def replace(
        self, *, likelihood: Callable[..., Any] | None = None, priors: Mapping[Any, Any] | None = None
    ) -> "Model":
        """Return a copy with another likelihood, or with other priors for some of the parameters.

        What the change outdates is dropped: `log_evidence`, and with the likelihood its `gradient`.
        """
        changed = copy.copy(self)
        Model._change(changed, likelihood, priors)
        return changed

    def __repr__(self) -> str:
        parts = [f"{name} ~ {prior!r}" for name, prior in self.priors.items()]
        parts += [f"{name} = {value}" for name, value in self.fixed.items()]
        return encodable(f"Model({'' if self.name is None else f'{self.name!r}: '}{', '.join(parts)})")

    def _change(self, likelihood: Callable[..., Any] | None, priors: Mapping[str, Any] | None) -> None:
        self.log_evidence = None
        if likelihood is not None:
            self.likelihood, self.gradient, self._is_one_of_many = likelihood, None, True
        if priors is not None:
            self._log_prior_is_normalised = False
            self._set_priors({**self._given, **_by_name(priors)})
        self._check_arguments()

    @property
    def _parameters(self) -> ParameterSpace:
        is_normalised = self.log_prior is None or self._log_prior_is_normalised
        return ParameterSpace(self._separate, self.fixed, self._derived, is_normalised, self._derived_bounds)

    def _derived(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Further quantities to report beside the parameters. The values may have leading axes."""
        return {}

    def _set_priors(self, priors: Mapping[str, Any]) -> None:
        free: dict[str, Prior] = {}
        fixed: dict[str, Any] = {}
        for name, given in priors.items():
            if not isinstance(given, tuple) and (unit := unit_of(given)) is not None:
                if factor(unit, "") != 1:
                    raise ModelError(
                        f"{name!r} is fixed to a value with the unit {unit}, but parameters are plain numbers. "
                        "Convert it to the unit that the likelihood expects, and give the number."
                    )
                given = in_unit(name, given, "", ModelError)
            if isinstance(given, numbers.Real | np.ndarray):
                is_number = np.asarray(given).dtype.kind in "biuf" and not np.ma.is_masked(given)
                if not is_number or np.isnan(np.asarray(given)).any():
                    raise ModelError(f"{name!r} is fixed to {given!r}, which is not a number.")
                fixed[name] = read_only(given) if isinstance(given, np.ndarray) else given
            else:
                free[name] = as_prior(name, given)
        self.fixed: Mapping[str, Any] = FrozenDict(fixed)
        self._separate = (
            LinkedPriors(free, self.fixed) if any(map(map_of, free.values())) else SeparatePriors(free)
        )
        self.priors: Mapping[str, Prior] = FrozenDict(self._separate.priors)
        self._given = {name: free[name] if name in free else fixed[name] for name in priors}
        self._layout = self._separate.layout

    def _check_arguments(self) -> None:
        refuse_minuit(self.likelihood)
        functions = {
            "likelihood": (self.likelihood, 0),
            "log_prior": (self.log_prior, 0),
            "gradient": (self.gradient, 0),
            "simulate": (self._own_simulate, 1),
        }
        taken = {}
        for role, (function, skip) in functions.items():
            if callable(function):
                taken[role] = arguments_of(function, skip)
            elif function is not None or role == "likelihood":
                raise ModelError(f"{role} must be a function, but is {function!r}.")
        # A hyperparameter enters through log_prior, or through another prior, alone.
        users = [taken[role] for role in ("likelihood", "log_prior") if role in taken]
        used = {name for name in self._given if any(user.accepts(name) for user in users)}
        if isinstance(self._separate, LinkedPriors):
            used |= self._separate.parents
            used |= {name for part in self._separate.parts if used & set(part.names) for name in part.names}
        unused = [name for name in self._given if name not in used]
        for role, arguments in taken.items():
            missing = [name for name in arguments.required if name not in self._given]
            if missing or unused:
                faults = [f"There is no prior for {_listed(missing)}."] if missing else []
                faults += [f"No argument matches the prior of {_listed(unused)}."] if unused else []
                advice = vector_advice(self.likelihood, taken["likelihood"], self._given)
                raise ModelError(
                    f"{' '.join(faults)} The {role} takes {_listed(arguments.required + arguments.optional)}, "
                    f"and the priors are for {_listed(self._given)}.{advice}"
                )
        self._check_units()

    def _check_units(self) -> None:
        """A curve sees only numbers, so it would take a prior in mJy beside data in Jy to be in Jy."""
        units = {
            name: unit for name, prior in self.priors.items() if (unit := unit_of_prior(prior)) is not None
        }
        for data in Statistic(self.likelihood).data_sets if units else ():
            for name, unit in arguments_of(data.fit).select(units).items():
                alike = [held for held in curve_units(*data.units) if factor(unit, held) is not None]
                if alike and all(factor(unit, held) != 1 for held in alike):
                    raise ModelError(
                        f"The prior of {name!r} is in {unit}, but the data of {data.fit!r} call for {alike[0]}. "
                        "The curve is given plain numbers, so convert one of them."
                    )


def _by_name(priors: Any) -> dict[str, Any]:
    """The priors with each tuple of names taken apart."""
    if not isinstance(priors, Mapping):
        raise ModelError(f"priors must be a dict by name, such as {{'x': (0, 1)}}, but is {priors!r}.")
    found: dict[str, Any] = {}
    for key, given in priors.items():
        names = key if isinstance(key, tuple) and key else (key,)
        for index, name in enumerate(names):
            if not isinstance(name, str) or not name:
                raise ModelError(f"A parameter's name must be text, and not empty, but one is {name!r}.")
            if name in found or name in names[:index]:
                raise ModelError(f"{name!r} is given two priors.")
        found |= elements(names, as_prior(", ".join(names), given)) if names is key else {key: given}
    return found


def parameters_of(model: Model) -> ParameterSpace:
    return model._parameters  # noqa: SLF001 - a public attribute would be a promise to users.


def varies_in_length(model: Model) -> bool:
    """Return whether like models with more or fewer events are to be expected."""
    return model._is_one_of_many and any(  # noqa: SLF001 - as above
        isinstance(term, UnbinnedFit) or not isinstance(term, Likelihood)
        for term in terms_of(model.likelihood)
    )


def as_black_box(model: Model) -> Model:
    """Return the model with no attempt to compile it."""
    changed = copy.copy(model)
    changed.compile = False
    return changed


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a Model, but got {type(model).__name__}. Make one with Model(likelihood, priors)."
        )
    return model


def _listed(names: Any) -> str:
    return ", ".join(map(repr, names)) or "nothing"
