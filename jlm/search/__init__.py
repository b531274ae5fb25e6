"""The search for the best fit: one loop over proposals, and one score. docs/searching.md explains the idea.

Proposals offer starts, the starts race under EM as one batch, and the optima join a pool, where the score ranks them
whatever their K and their model of the inputs. Each kind of model keeps a leader of its own, since a fit that trails
under one Gaussian for the inputs may win under a mixture. The loop ends when no proposal has anything new to offer.
It runs with cheap stand-ins for a gate, an alphabet and Student-t tails, and its contenders are then finished with
the parts that were asked for, and scored again. All this is in one form of the model: `jlm.forms` moves between forms.

A proposal is a function of the `Search` and K that yields `Starts`. It never compares fits, and a trigger that skips
it may only save time. To add one, enter it in a table of `_fit.py`, name it in the `proposals` of the part that needs
it, and judge it on examples/benchmarks/drawn.py.
"""

from jlm.search._first_starts import random_starts, scs_starts
from jlm.search._fit import FamilyFit, Found, fit_orders, try_orders
from jlm.search._loop import reach
from jlm.search._moves import merges, splits
from jlm.search._options import Carried, SearchOptions
from jlm.search._pool import CLOSE, Candidates, differ
from jlm.search._score import charge_for_held
from jlm.search._subsample import affordable, subsample
from jlm.search._twins import MINORITY, has_twins, may_have_twins

__all__ = [
    "CLOSE",
    "MINORITY",
    "Candidates",
    "Carried",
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
    "reach",
    "scs_starts",
    "splits",
    "subsample",
    "try_orders",
]
