"""Records that change at a few epochs: their best segments, and how certain those are. docs/epochs.md explains it."""

from jlm.epochs._costs import LEAST_VARIANCE, Costs, Rows
from jlm.epochs._partition import counted_among
from jlm.epochs._record import Record
from jlm.epochs._recurring import merged, recurring
from jlm.epochs._regimes import Problem, Regimes
from jlm.epochs._review import check_determined, doubts, undetermined
from jlm.epochs._search import segments
from jlm.epochs._uncertainty import epoch_distributions, no_change_p_value, shortest_interval

__all__ = [
    "LEAST_VARIANCE",
    "Costs",
    "Problem",
    "Record",
    "Regimes",
    "Rows",
    "check_determined",
    "counted_among",
    "doubts",
    "epoch_distributions",
    "merged",
    "no_change_p_value",
    "recurring",
    "segments",
    "shortest_interval",
    "undetermined",
]
