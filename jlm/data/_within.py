"""Taking the groups' own levels out of their rows."""

from typing import Any

import numpy as np

from jlm._checks import Floats, Ints, check_data, check_groups
from jlm._tensors import to_numpy
from jlm.data._standardized import StandardizedData

_CENTRED = 1e-3  # in standard units: a mean of zero, after a table's rounding


def within_groups(X: Any, Y: Any, groups: Any) -> tuple[Floats, Floats, Ints]:
    """X, Y and `groups` without any level that a group has to itself. Fit them without an intercept.

    Each row becomes its scaled difference from the mean of its group's later rows: the forward orthogonal deviations
    of Arellano and Bover (1995). Slopes and the noise's variances stay as they were, and independent noise stays
    independent. Each group loses its last row, so a group of one row is gone. The groups come back numbered from 0,
    in the order of their first rows.
    """
    is_vector, (X, Y) = np.ndim(Y) == 1, check_data(X, Y)
    codes = check_groups(groups, len(X))
    rows, z = _deviations(np.hstack([X, Y]), codes)
    if not len(rows):
        raise ValueError("Every group has one row, which its level explains fully. Pass repeated measurements.")
    return z[:, : X.shape[1]], z[:, -1] if is_vector else z[:, X.shape[1] :], codes[rows]


def _deviations(z: Floats, groups: Ints) -> tuple[Ints, Floats]:
    """The rows that are not the last of their group, and their forward orthogonal deviations."""
    order, ends = groups.argsort(kind="stable"), np.bincount(groups).cumsum()
    end = ends[groups[order]]
    z = z[order] - z[order][end - 1]  # so that the sums lose no digits to the levels
    sums, n_later = z.cumsum(0), (end - 1 - np.arange(len(z)))[:, None]
    found = np.sqrt(n_later / (n_later + 1)) * (z - (sums[end - 1] - sums) / n_later.clip(min=1))
    kept = (back := order.argsort())[n_later[back, 0] > 0]
    return order[kept], found[kept]


def are_centred(data: StandardizedData) -> bool:
    """Whether there are groups, and each one's mean has been subtracted from the outputs."""
    if (samples := data.samples).groups is None:
        return False
    groups, z = to_numpy(samples.grouping[0]), to_numpy(samples.z[0, :-1] + (data.center / data.scale).T)
    means = (np.bincount(groups, column) / np.bincount(groups) for column in z[data.n_inputs :])
    return all(np.abs(own).max() <= _CENTRED for own in means)
