"""The search for the best fit: one loop over proposals, and one score. docs/search.md explains both."""

from jlm.search._first_starts import random_starts, scs_starts
from jlm.search._fit import FamilyFit, Found, fit_orders
from jlm.search._moves import merges, splits
from jlm.search._options import SearchOptions
from jlm.search._pool import CLOSE, Candidates, differ
from jlm.search._score import charge_for_held
from jlm.search._subsample import affordable, subsample
from jlm.search._twins import has_twins, may_have_twins

__all__ = [
    "CLOSE",
    "Candidates",
    "FamilyFit",
    "Found",
    "SearchOptions",
    "affordable",
    "charge_for_held",
    "differ",
    "fit_orders",
    "has_twins",
    "may_have_twins",
    "merges",
    "random_starts",
    "scs_starts",
    "splits",
    "subsample",
]
