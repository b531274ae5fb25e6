"""The search for the best optimum: restarts, splits and merges, subsamples, and the search over K."""

from jlm.search._family_fit import FamilyFit, gains_on_all_before, placeless_score
from jlm.search._fit import fit_orders, fit_regimes
from jlm.search._moves import merges, splits
from jlm.search._options import SearchOptions
from jlm.search._over_k import afresh
from jlm.search._search import search
from jlm.search._subsample import subsample

__all__ = [
    "FamilyFit",
    "SearchOptions",
    "afresh",
    "fit_orders",
    "fit_regimes",
    "gains_on_all_before",
    "merges",
    "placeless_score",
    "search",
    "splits",
    "subsample",
]
