"""Lagged systems, fitted from their signals with each sample counted once."""

from jlm.signals._curvature import Curvature
from jlm.signals._em import Pass, Problem, System
from jlm.signals._forecast import forecast
from jlm.signals._lags import best_lags
from jlm.signals._projection import Projection
from jlm.signals._record import Record
from jlm.signals._response import companions, mean_response, response
from jlm.signals._review import doubts
from jlm.signals._scenario import DynamicScenario
from jlm.signals._search import Settings, Solution, given_labels, given_some_labels, search
from jlm.signals._structure import Structure, positions
from jlm.signals._uncertainty import standard_errors

__all__ = [
    "Curvature",
    "DynamicScenario",
    "Pass",
    "Problem",
    "Projection",
    "Record",
    "Settings",
    "Solution",
    "Structure",
    "System",
    "best_lags",
    "companions",
    "doubts",
    "forecast",
    "given_labels",
    "given_some_labels",
    "mean_response",
    "positions",
    "response",
    "search",
    "standard_errors",
]
