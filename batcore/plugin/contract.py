"""What backends return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Protocol

from batcore.stats.types import Array


@dataclass(frozen=True, eq=False)
class Integral:
    """An integrator's answer: the log of the integral of `target.log_posterior`'s exponential.

    Attributes
    ----------
    log_evidence, error
        ln Z and its standard error.
    problems
        Sentences that say why the answer cannot be trusted. Any makes `converged` false.
    approximate
        True where the method has a bias that `error` does not cover.

    Examples
    --------
    >>> from batcore.plugin import Integral
    >>> Integral(-2.996, 0.001).problems
    ()
    """

    log_evidence: float
    error: float
    problems: Sequence[str] = ()
    _: KW_ONLY
    approximate: bool = False


@dataclass(frozen=True, eq=False)
class Optimum:
    """An optimiser's answer: a local maximum of `target.log_posterior`.

    Attributes
    ----------
    point
        The maximum, of shape (dim,).
    covariance
        The inverse curvature there, of shape (dim, dim). Left out, the core works it out.
    problems
        Sentences that say why the answer cannot be trusted.

    Examples
    --------
    >>> from batcore.plugin import Optimum
    >>> Optimum(np.array([1.0, 2.0])).covariance is None
    True
    """

    point: Array
    covariance: Array | None = None
    problems: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Draws:
    """A sampler's answer, or one block of it.

    Attributes
    ----------
    points
        The draws in the user's own parameters, of shape (chains, draws, dim). Chains must be independent
        of each other, and each must be in the order in which it was drawn.
    log_posterior
        `target.log_posterior` at each draw, of shape (chains, draws). Left out, the core evaluates it.
    weights
        Weights, not their logarithms, of shape (chains, draws). Zeros pad chains of unequal length.
        Shuffle draws that are sorted, as those of nested sampling are.
    evidence
        An `Integral`, for the run so far.
    statistics
        The engine's figures for each draw, by name, each of shape (chains, draws).
    problems
        Sentences that say why the run cannot be trusted. Any makes `converged` false.
    doubts
        Problems of the run so far, such as a count of divergences, which the next block's doubts replace.
    info
        Plain values for `result.info`. Later blocks update them.
    state
        All that the sampler needs, besides `rng`, to go on from the end of this block: a dict of arrays,
        numbers, text, and lists and dicts of those. A resumed sampler is given it back as `state=`.
    warmup
        True for a block of tuning. Its draws are used, as untrustworthy ones, only if the run ends there.
    walkers
        For an ensemble sampler, the number of walkers whose draws alternate within each chain.

    Examples
    --------
    >>> from batcore.plugin import Draws
    >>> Draws(np.zeros((4, 1000, 2))).points.shape
    (4, 1000, 2)
    """

    points: Array
    _: KW_ONLY
    log_posterior: Array | None = None
    weights: Array | None = None
    evidence: Integral | None = None
    statistics: Mapping[str, Array] = field(default_factory=dict)
    problems: Sequence[str] = ()
    doubts: Sequence[str] = ()
    info: Mapping[str, Any] = field(default_factory=dict)
    state: Mapping[str, Any] | None = None
    warmup: bool = False
    walkers: int = 1


class CompiledFunction(Protocol):
    """A compiler's answer: the user's function of one flat point, in fast forms.

    One that replaces the user's solvers by its own also has `tightened`: a function that returns a context, within
    which the user's solvers run at tight tolerances. The two are then compared only where the posterior has mass.
    One whose `function` is a `jax.tree_util.Partial` of the data has that class as `partial`, and engines may then
    share their compilations between data sets.

    Examples
    --------
    >>> from batcore.plugin import CompiledFunction
    >>> class Parabola(CompiledFunction):
    ...     function, cost = None, 10
    ...     def values(self, points): return -(points**2).sum(axis=1)
    ...     def gradients(self, points): return self.values(points), -2 * points
    """

    @property
    def function(self) -> Callable[[Any], Any] | None:
        """A JAX function of one point, of shape (dim,); None from a compiler of another kind."""

    @property
    def cost(self) -> int:
        """About how many arithmetic operations a point takes. Backends size their runs by it."""

    def values(self, points: Array) -> Array:
        """Return the value at each row. To the last bit, it must not depend on the other rows."""

    def gradients(self, points: Array) -> tuple[Array, Array]:
        """Return the value and the gradient at each row, or raise `CompileError`."""

    def differentiate(self, function: Callable[[Any, Any], Any], dim: int) -> Callable[[Array, int], Array]:
        """Compile `function(point, index)`, which is built on `self.function`, for one point at a time.

        The answer gives one array: the value, whether the gradient is finite, and that or zeros. It is needed
        only where `self.function` is not None, and may raise `CompileError`.
        """
