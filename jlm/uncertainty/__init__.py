"""How far a fit can be trusted: information, the bootstrap, and checks of the result."""

from jlm.uncertainty._bootstrap import Replicates, likelihood_ratios, replicate, simulator
from jlm.uncertainty._information import estimate_covariance, information
from jlm.uncertainty._review import review, thin_regimes
from jlm.uncertainty._standard_errors import Intervals, StandardErrors, standard_errors

__all__ = [
    "Intervals",
    "Replicates",
    "StandardErrors",
    "estimate_covariance",
    "information",
    "likelihood_ratios",
    "replicate",
    "review",
    "simulator",
    "standard_errors",
    "thin_regimes",
]
