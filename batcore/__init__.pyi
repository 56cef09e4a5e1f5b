from . import plot, plugin, testing
from .analysis.backends import backends
from .analysis.calibrate import calibrate
from .analysis.compare import compare
from .analysis.cross_validate import cross_validate
from .analysis.ensemble_test import ensemble_test
from .analysis.evidence import evidence
from .analysis.find_mode import find_mode
from .analysis.likelihood_ratio import likelihood_ratio
from .analysis.load import load
from .analysis.p_value import p_value
from .analysis.sample import sample
from .analysis.sensitivity import sensitivity
from .errors import (
    BackendError,
    BatError,
    BatWarning,
    CheckpointError,
    CompileError,
    CompileWarning,
    ConvergenceWarning,
    DataError,
    FileError,
    InputError,
    LikelihoodError,
    ModelError,
    UnknownNameError,
)
from .io.tables import Columns, read_table
from .model.likelihoods import (
    CountFit,
    EfficiencyFit,
    GraphFit,
    HistogramFit,
    Likelihood,
    Points,
    TemplateFit,
    UnbinnedFit,
)
from .model.model import Model
from .model.priors import (
    Beta,
    Cauchy,
    Custom,
    Dirichlet,
    Exponential,
    Flat,
    Gamma,
    Integer,
    LogNormal,
    LogUniform,
    MultivariateNormal,
    Normal,
    Ordered,
    Periodic,
    Prior,
    SplitNormal,
    StudentT,
    Tabulated,
    Uniform,
)
from .plugin.registry import register
from .plugin.vector import from_vector
from .report import write_report
from .results.backends import BackendInfo, Backends
from .results.band import Band
from .results.calibration import Calibration
from .results.comparison import BayesFactor, Comparison
from .results.cross_validation import CrossValidation
from .results.ensembles import EnsembleTest, ExpectedLimit
from .results.evidence import Evidence
from .results.findings import Finding
from .results.impacts import Impacts
from .results.interval import Interval, SeparateMode
from .results.joint import Joint
from .results.likelihood_ratio import LikelihoodRatio
from .results.marginal import Marginal
from .results.mode import Mode
from .results.p_value import PValue
from .results.result import Result
from .results.sensitivity import Sensitivity
from .results.summary import Summary
from .results.weighted import Weighted
from .version import __version__

__all__ = [
    "BackendError",
    "BackendInfo",
    "Backends",
    "Band",
    "BatError",
    "BatWarning",
    "BayesFactor",
    "Beta",
    "Calibration",
    "Cauchy",
    "CheckpointError",
    "Columns",
    "Comparison",
    "CompileError",
    "CompileWarning",
    "ConvergenceWarning",
    "CountFit",
    "CrossValidation",
    "Custom",
    "DataError",
    "Dirichlet",
    "EfficiencyFit",
    "EnsembleTest",
    "Evidence",
    "ExpectedLimit",
    "Exponential",
    "FileError",
    "Finding",
    "Flat",
    "Gamma",
    "GraphFit",
    "HistogramFit",
    "Impacts",
    "InputError",
    "Integer",
    "Interval",
    "Joint",
    "Likelihood",
    "LikelihoodError",
    "LikelihoodRatio",
    "LogNormal",
    "LogUniform",
    "Marginal",
    "Mode",
    "Model",
    "ModelError",
    "MultivariateNormal",
    "Normal",
    "Ordered",
    "PValue",
    "Periodic",
    "Points",
    "Prior",
    "Result",
    "Sensitivity",
    "SeparateMode",
    "SplitNormal",
    "StudentT",
    "Summary",
    "Tabulated",
    "TemplateFit",
    "UnbinnedFit",
    "Uniform",
    "UnknownNameError",
    "Weighted",
    "__version__",
    "backends",
    "calibrate",
    "compare",
    "cross_validate",
    "ensemble_test",
    "evidence",
    "find_mode",
    "from_vector",
    "likelihood_ratio",
    "load",
    "p_value",
    "plot",
    "plugin",
    "read_table",
    "register",
    "sample",
    "sensitivity",
    "testing",
    "write_report",
]
