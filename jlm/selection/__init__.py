"""The choice of the number of regimes."""

from jlm.selection._scorer import log_likelihood_scorer
from jlm.selection._select import RegimeSelector, Selection, select_n_regimes

__all__ = ["RegimeSelector", "Selection", "log_likelihood_scorer", "select_n_regimes"]
