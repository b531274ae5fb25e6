"""Batches of rows, and their standard units."""

from jlm.data._samples import Samples, pairwise_products
from jlm.data._standardize import column_name, standardize
from jlm.data._standardized import StandardizedData

__all__ = ["Samples", "StandardizedData", "column_name", "pairwise_products", "standardize"]
