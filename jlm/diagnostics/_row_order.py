"""Whether the rows may be in the order of time, or have been sorted by one of their columns."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from jlm._checks import Floats
from jlm._tensors import to_numpy
from jlm.data import StandardizedData

_ROWS = 2_048  # the first so many show it
_FEWEST_STEPS = 20  # a column moves one way so often by chance once in a million tables
_CHANCE = np.log(2e6)  # likewise, as the logarithm of the orders of which two are sorted
_EVEN = 0.5  # the spread of a clock's steps, over their mean. That of sorted random values is 1 or more.


class Sorting(NamedTuple):
    column: int  # of [x; y]
    is_clock: bool  # it is an input that advances in even steps, as a time would


def _log_orders(steps: Floats) -> float:
    """Of the number of different orders in which the values of a sorted column with these steps could come."""
    steps = steps[~np.isnan(steps)]
    n_tied = np.diff(np.flatnonzero(np.r_[True, steps != 0, True]))
    return gammaln(n_tied.sum() + 1) - gammaln(n_tied + 1).sum()


def sorting(data: StandardizedData) -> Sorting | None:
    """The column that only rises or only falls within every sequence and group. An input comes before an output."""
    samples = data.samples.rows(slice(_ROWS))
    goes_on = ~to_numpy(samples.first)[1:]
    if samples.groups is not None:
        goes_on = goes_on & (np.diff(to_numpy(samples.groups)) == 0)
    z, found = to_numpy(samples.z[0, :-1]), []
    steps = np.diff(z if samples.missing is None else np.where(to_numpy(samples.missing[0]), np.nan, z))[:, goes_on]
    rises, falls = (steps > 0).sum(1), (steps < 0).sum(1)
    for j in np.flatnonzero(rises * falls == 0).tolist():
        # An input that steps a few times may be a setting in a record over time. An output would not stay put so.
        is_tied_output = j >= data.n_inputs and goes_on.all() and _log_orders(steps[j]) > _CHANCE
        if rises[j] + falls[j] >= _FEWEST_STEPS or is_tied_output:
            found.append(Sorting(j, j < data.n_inputs and np.nanstd(steps[j]) < _EVEN * abs(np.nanmean(steps[j]))))
    return min(found, key=lambda own: not own.is_clock, default=None)
