"""Regimes that the true input decides: their borders, and how certain those are. docs/pieces.md explains it."""

from jlm.pieces._borders import equations, neighbours
from jlm.pieces._climb import Optimum
from jlm.pieces._problem import Pieces, Problem
from jlm.pieces._search import as_estimate, best_pieces
from jlm.pieces._uncertainty import Uncertainty

__all__ = ["Optimum", "Pieces", "Problem", "Uncertainty", "as_estimate", "best_pieces", "equations", "neighbours"]
