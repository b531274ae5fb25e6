"""How precise a fit is: information and the bootstrap."""

from jlm.uncertainty._bootstrap import Replicates, likelihood_ratios, replicate, simulator
from jlm.uncertainty._borders import blur_warning, border_blur, gaussian_regions
from jlm.uncertainty._errors import Intervals, StandardErrors
from jlm.uncertainty._information import estimate_covariance, information
from jlm.uncertainty._over_ratios import band_over_ratios, intervals_over_ratios
from jlm.uncertainty._standard_errors import errors_of_maps, standard_errors
from jlm.uncertainty._weak_inputs import undetermined_slopes

__all__ = [
    "Intervals",
    "Replicates",
    "StandardErrors",
    "band_over_ratios",
    "blur_warning",
    "border_blur",
    "errors_of_maps",
    "estimate_covariance",
    "gaussian_regions",
    "information",
    "intervals_over_ratios",
    "likelihood_ratios",
    "replicate",
    "simulator",
    "standard_errors",
    "undetermined_slopes",
]
