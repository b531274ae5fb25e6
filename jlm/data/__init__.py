"""Batches of rows, and their standard units."""

from jlm.data._noise_ratio import NoiseRatio
from jlm.data._samples import Samples, pairwise_products
from jlm.data._signal_sizes import SignalSizes, rough_precisions
from jlm.data._standardize import standardize
from jlm.data._standardized import LEAST_WIDTH, StandardizedData
from jlm.data._ties import with_ties
from jlm.data._within import are_centred, deviations, within_groups

__all__ = [
    "LEAST_WIDTH",
    "NoiseRatio",
    "Samples",
    "SignalSizes",
    "StandardizedData",
    "are_centred",
    "deviations",
    "pairwise_products",
    "rough_precisions",
    "standardize",
    "with_ties",
    "within_groups",
]
