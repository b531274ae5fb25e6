"""The Wasserstein distance between two sets of weighted regimes."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import eye_array, kron

from jlm._checks import Floats
from jlm._tensors import TINY


def _from_two(cost: Floats, first: Floats, theirs: Floats) -> Floats:
    """The (B,) weight of the `first` of two regimes goes to where it saves most over the second."""
    saving = cost[:, 0] - cost[:, 1]
    order = saving.argsort(1)
    room = np.take_along_axis(theirs, order, 1)
    plan = np.empty_like(theirs)
    np.put_along_axis(plan, order, (first[:, None] - (room.cumsum(1) - room)).clip(0.0, room), 1)
    return (plan * cost[:, 0] + (theirs - plan) * cost[:, 1]).sum(1)


def wasserstein(cost: Floats, ours: Floats, theirs: Floats) -> Floats:
    """(B,) the least cost of moving the (B, K) weights `ours` onto the (B, J) `theirs`, at (B, K, J) for each unit."""
    if cost.shape[1] > cost.shape[2]:
        return wasserstein(cost.mT, theirs, ours)
    n_trials, height, width = cost.shape
    if height == 1:
        return (cost[:, 0] * theirs).sum(1)
    if height == 2:  # A linear programme would take a tenth of the fastest studies.
        return _from_two(cost, ours[:, 0], theirs)
    # One programme holds all trials. The last of each one's sums follows from the others.
    sums = np.vstack([np.eye(height).repeat(width, 1), np.tile(np.eye(width), height)])[:-1]
    relative, totals = cost / (cost.max((1, 2), keepdims=True) + TINY), np.hstack([ours, theirs])[:, :-1]
    plans = linprog(relative.ravel(), A_eq=kron(eye_array(n_trials), sums), b_eq=totals.ravel()).x
    return (plans.reshape(cost.shape).clip(min=0.0) * cost).sum((1, 2))
