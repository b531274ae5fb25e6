"""What the values of a column reveal about where they came from."""

import numpy as np

from jlm._checks import Floats, Ints

FEW_VALUES = 8  # a column with no more than these, each repeated, is a setting and not a measurement
UNLIKE_UNITS = 20.0  # the ratio of two columns' spreads, beyond which they are hardly in the same units
_GLANCE = 64  # rows
_STRETCHES = 16
_LONGEST_LAG = 64  # rows
_MATCHING_SHARE = 0.75  # of the rows, since a copy does not match where a new sequence opens


def stretches(n_rows: int, size: int) -> Ints:
    """All rows, or about `size` of them in unbroken stretches."""
    if n_rows <= size:
        return np.arange(n_rows)
    length = size // _STRETCHES
    return (np.linspace(0, n_rows - length, _STRETCHES).astype(int)[:, None] + np.arange(length)).ravel()


def few_valued(x: Floats) -> np.ndarray:
    """(Nd,) which of (Nd, n) inputs seem to be, at a glance."""
    some = np.sort(x[:, :: 1 + x.shape[1] // _GLANCE])
    return (some[:, 1:] > some[:, :-1]).sum(1) < min(FEW_VALUES, some.shape[1] // 2)


def is_set_by_design(column: Floats) -> bool:
    """It has a few repeated values, or is an even grid."""
    steps = np.diff(np.sort(column))
    gaps = steps[steps > 0]
    if len(gaps) < FEW_VALUES:
        return 0 < len(gaps) < len(column) // 2
    even = np.abs(gaps - gaps.min()) < 1e-6 * gaps
    # A rounded measurement has even gaps too, but not equally many rows at each value.
    return bool(even.mean() > 0.9 and np.ptp(np.diff(np.flatnonzero(steps > 0))) <= 1)


def lagged_copies(z: Floats, n_inputs: int) -> dict[int, tuple[int, int]]:
    """The inputs that repeat an earlier value of another of the (P, N) columns, each with that column and the lag."""
    z = z[:, -4 * _LONGEST_LAG :]
    if z.shape[1] <= FEW_VALUES:
        return {}
    longest = min(_LONGEST_LAG, z.shape[1] // 2)  # At a longer lag so few rows overlap that they may match by chance.
    spread = np.ptp(np.nan_to_num(z[:n_inputs]), axis=1)
    is_match = np.abs(z[:, -2 : -longest - 2 : -1] - z[:n_inputs, -1, None, None]) < 1e-7 * spread[:, None, None]
    if not is_match.any():
        return {}
    # Columns that seldom move, as dummies do, match each other at any lag.
    moves = np.mean(np.diff(z[:n_inputs]) != 0, 1) > 1 - _MATCHING_SHARE
    is_source = np.r_[moves & ~few_valued(z[:n_inputs]), np.ones(len(z) - n_inputs, dtype=bool)]
    found = {}
    for j, source, step in np.argwhere(is_match & is_source[:, None]).tolist():  # The outputs come last, and prevail.
        lag = step + 1
        if source != j and np.mean(np.abs(z[j, lag:] - z[source, :-lag]) < 1e-7 * spread[j]) > _MATCHING_SHARE:
            found[j] = source, lag
    return found
