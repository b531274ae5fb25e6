"""The search for the best optimum: restarts, splits and merges, subsamples, and the search over K."""

from jlm.search._fit import FamilyFit, fit_orders, fit_regimes
from jlm.search._moves import splits
from jlm.search._options import SearchOptions
from jlm.search._search import search

__all__ = ["FamilyFit", "SearchOptions", "fit_orders", "fit_regimes", "search", "splits"]
