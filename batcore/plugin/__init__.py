"""All that a plugin sees."""

from batcore.errors import (
    BackendError,
    BatError,
    BatWarning,
    CompileError,
    InputError,
    LikelihoodError,
    ModelError,
    suggest,
)
from batcore.model.likelihoods import CountFit, GraphFit
from batcore.model.model import Model
from batcore.model.priors import (
    Beta,
    Cauchy,
    Custom,
    Exponential,
    Flat,
    Gamma,
    LogNormal,
    LogUniform,
    Normal,
    Prior,
    SplitNormal,
    StudentT,
    Tabulated,
    Uniform,
)
from batcore.plugin.contract import CompiledFunction, Draws, Integral, Optimum
from batcore.plugin.hooks import hookimpl, requires
from batcore.plugin.imported import ImportedModel
from batcore.plugin.options import positive_number, whole_number
from batcore.plugin.spaces import StandardNormal, Unconstrained
from batcore.plugin.target import Target, Traced
from batcore.plugin.toolkit.divergences import divergence_doubts
from batcore.plugin.toolkit.importance import (
    WeightSums,
    improve_mixture,
    mixture_around,
    weighted_draws,
    with_prior,
)
from batcore.plugin.toolkit.peaks import Peak
from batcore.plugin.toolkit.rescaled import Rescaled
from batcore.plugin.toolkit.warm_start import warm_start
from batcore.plugin.toolkit.whitened import Whitened
from batcore.stats.diagnostics import bulk_ess, mean_ess, r_hat, weights_ess
from batcore.stats.student_mixture import StudentMixture
from batcore.stats.types import Array
from batcore.stats.weights import proposal_is_thin, resample

__all__ = [
    "Array",
    "BackendError",
    "BatError",
    "BatWarning",
    "Beta",
    "Cauchy",
    "CompileError",
    "CompiledFunction",
    "CountFit",
    "Custom",
    "Draws",
    "Exponential",
    "Flat",
    "Gamma",
    "GraphFit",
    "ImportedModel",
    "InputError",
    "Integral",
    "LikelihoodError",
    "LogNormal",
    "LogUniform",
    "Model",
    "ModelError",
    "Normal",
    "Optimum",
    "Peak",
    "Prior",
    "Rescaled",
    "SplitNormal",
    "StandardNormal",
    "StudentMixture",
    "StudentT",
    "Tabulated",
    "Target",
    "Traced",
    "Unconstrained",
    "Uniform",
    "WeightSums",
    "Whitened",
    "bulk_ess",
    "divergence_doubts",
    "hookimpl",
    "improve_mixture",
    "mean_ess",
    "mixture_around",
    "positive_number",
    "proposal_is_thin",
    "r_hat",
    "requires",
    "resample",
    "suggest",
    "warm_start",
    "weighted_draws",
    "weights_ess",
    "whole_number",
    "with_prior",
]
