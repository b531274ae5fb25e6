"""Batches of rows, and their standard units."""

from jlm.data._columns import UNLIKE_UNITS, few_valued, is_set_by_design, lagged_copies, stretches
from jlm.data._noise_ratio import NoiseRatio
from jlm.data._samples import Samples, pairwise_products
from jlm.data._signal_sizes import SignalSizes, rough_precisions
from jlm.data._standardize import standardize
from jlm.data._standardized import LEAST_WIDTH, StandardizedData
from jlm.data._ties import with_ties
from jlm.data._within import are_centred, within_groups

__all__ = [
    "LEAST_WIDTH",
    "UNLIKE_UNITS",
    "NoiseRatio",
    "Samples",
    "SignalSizes",
    "StandardizedData",
    "are_centred",
    "few_valued",
    "is_set_by_design",
    "lagged_copies",
    "pairwise_products",
    "rough_precisions",
    "standardize",
    "stretches",
    "with_ties",
    "within_groups",
]
