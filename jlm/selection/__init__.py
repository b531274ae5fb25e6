"""The choice of the number of regimes."""

from jlm.selection._select import RegimeSelector, Selection, select_n_regimes

__all__ = ["RegimeSelector", "Selection", "select_n_regimes"]
