"""Jump linear models with errors in variables: x = d + e, y = Θ_k d + w, the regime k of each sample unknown."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from jlm._compat import register_moved_modules

if TYPE_CHECKING:
    from jlm import crb, datasets, plot
    from jlm._storage import load, save
    from jlm._text import Table
    from jlm._warnings import FitWarning
    from jlm.comparison import Comparison, compare
    from jlm.data import within_groups
    from jlm.dynamics import Forecast, Lagged, lagged
    from jlm.estimators import (
        SCS,
        Algebraic,
        BayesianJumpRegression,
        ChangePointRegression,
        Clairvoyant,
        DynamicJumpRegression,
        FromClusters,
        Intervals,
        JumpEstimator,
        JumpRegression,
        KSubspaces,
        LocalKMeans,
        PiecewiseRegression,
        SequentialRansac,
        SparseSubspaces,
        StandardErrors,
    )
    from jlm.initializers import Identifiability, check_identifiability
    from jlm.models import (
        Alphabet,
        Data,
        GaussianInputs,
        IndependentSwitching,
        InputSwitching,
        JumpLinearModel,
        MarkovSwitching,
        MixtureInputs,
        Noise,
        Outliers,
        RegionSwitching,
        Scenario,
        StudentTails,
        ThresholdSwitching,
        toeplitz_pattern,
    )
    from jlm.posterior import Prior
    from jlm.refinement import JointFit, joint_ml
    from jlm.selection import RegimeSelector, Selection, log_likelihood_scorer, select_n_regimes
    from jlm.signals import DynamicScenario

__version__ = "0.1.0"

# Names load on first use, so that `import jlm` and `jlm --help` do not wait for PyTorch.
_HOMES = {
    "data": "within_groups",
    "dynamics": "Forecast Lagged lagged",
    "_storage": "load save",
    "_text": "Table",
    "_warnings": "FitWarning",
    "comparison": "Comparison compare",
    "estimators": "SCS Algebraic BayesianJumpRegression ChangePointRegression Clairvoyant DynamicJumpRegression "
    "FromClusters Intervals JumpEstimator JumpRegression KSubspaces LocalKMeans PiecewiseRegression SequentialRansac "
    "SparseSubspaces StandardErrors",
    "initializers": "Identifiability check_identifiability",
    "models": "Alphabet Data GaussianInputs IndependentSwitching InputSwitching JumpLinearModel MarkovSwitching "
    "Noise MixtureInputs Outliers RegionSwitching Scenario StudentTails ThresholdSwitching toeplitz_pattern",
    "posterior": "Prior",
    "refinement": "JointFit joint_ml",
    "selection": "RegimeSelector Selection log_likelihood_scorer select_n_regimes",
    "signals": "DynamicScenario",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = [
    "SCS", "Algebraic", "Alphabet", "BayesianJumpRegression", "ChangePointRegression", "Clairvoyant", "Comparison",
    "Data", "DynamicJumpRegression", "DynamicScenario", "FitWarning", "Forecast", "FromClusters", "GaussianInputs",
    "Identifiability", "IndependentSwitching", "InputSwitching", "Intervals", "JointFit", "JumpEstimator",
    "JumpLinearModel", "JumpRegression", "KSubspaces", "Lagged", "LocalKMeans", "MarkovSwitching", "MixtureInputs",
    "Noise", "Outliers", "PiecewiseRegression", "Prior", "RegimeSelector", "RegionSwitching", "Scenario", "Selection",
    "SequentialRansac", "SparseSubspaces", "StandardErrors", "StudentTails", "Table", "ThresholdSwitching",
    "check_identifiability", "compare", "crb", "datasets", "joint_ml", "lagged", "load", "log_likelihood_scorer",
    "plot", "save", "select_n_regimes", "toeplitz_pattern", "within_groups",
]  # fmt: skip
if find_spec("matplotlib") is None:
    __all__.remove("plot")  # `import *` and pydoc load every name listed.

register_moved_modules()


def __getattr__(name: str) -> Any:
    if name in _HOME_OF:
        return globals().setdefault(name, getattr(import_module(f"jlm.{_HOME_OF[name]}"), name))
    if name in __all__ or name == "plot":
        return import_module(f"jlm.{name}")
    raise AttributeError(f"module 'jlm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
