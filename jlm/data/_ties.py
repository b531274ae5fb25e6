"""What rounding and repeated values leave of a column's resolution. See "Rounded and tied values" in docs/noise.md."""

from dataclasses import replace

import numpy as np

from jlm._checks import Floats
from jlm._tensors import to_numpy, to_tensor
from jlm.data._standardized import StandardizedData

_ROWS = 4_096  # enough to see ties in
_SAME = 1e-11  # in standard units: values this close are one value, computed in two ways
_OFF_LATTICE = 0.1  # of a step, as when multiples of 1/4096 are printed with five decimals
_ON_LATTICE_SHARE = 0.8  # of the gaps between values: some rows may have been recorded more finely
# In steps. A Gaussian of this deviation gives all the values of a lattice together a probability of 1.002 at most.
_LEAST_DEVIATION = 0.6
_ATOM_ROWS, _ATOM_SHARE = 5, 0.02  # of the rows that differ: the least that must share a value off any lattice


def _resolution(values: Floats, distinct: Floats) -> tuple[float, bool]:
    """The distance between the values that a column can tell apart or 0, and whether that is a rounding step.

    `distinct` holds the values of the rows that differ: a row that is repeated whole makes no regime.
    """
    gaps = np.diff(np.sort(values))
    if (gaps > _SAME).all() or not len(gaps := gaps[gaps > _SAME]):
        return 0.0, False
    typical = np.quantile(gaps, 0.5, method="lower")
    for step in (typical, gaps.min()):
        multiples = (gaps / step).round().clip(min=1)
        if np.mean(np.abs(gaps / step - multiples) < _OFF_LATTICE) >= _ON_LATTICE_SHARE:
            return step, True
    repeats = np.diff(np.flatnonzero(np.r_[True, np.diff(np.sort(distinct)) > _SAME, True])).max()
    return typical * (repeats >= max(_ATOM_ROWS, _ATOM_SHARE * len(distinct))), False


def with_ties(data: StandardizedData) -> StandardizedData:
    """With the floors that tied outputs set under their variances, and the weight of rows that are repeated whole."""
    samples = data.samples if data.samples.n_rows <= _ROWS and data.samples.weight is None else None
    samples = samples or data.samples.rows(to_tensor(data.spread_rows(_ROWS), data.scale.device))
    z = to_numpy(samples.z[:, :-1])
    tied = np.diff(np.sort(z[:, data.n_inputs :])).min(2) <= _SAME
    if not tied.any() and samples.weight is None:
        return data
    (steps, rounded), repeated = np.zeros((2, *tied.shape)), np.zeros((len(z), 1))
    has_inputs = data.n_inputs > len(data.constant_inputs)
    for b in np.flatnonzero(tied.any(1) | (samples.weight is not None)):
        cells = z[b] if samples.missing is None else np.where(to_numpy(samples.missing[b]), np.inf, z[b])
        distinct, owner = np.unique(cells, axis=1, return_inverse=True)
        rows = np.bincount(owner.ravel(), None if samples.weight is None else to_numpy(samples.weight[b]))
        repeated[b] = np.sort(rows)[-data.n_terms :].sum() / rows.sum()
        for j in np.flatnonzero(tied[b]):
            columns = (own[data.n_inputs + j] for own in (cells, distinct if has_inputs else cells))
            steps[b, j], rounded[b, j] = _resolution(*(column[np.isfinite(column)] for column in columns))
    if data.is_complex:  # The two parts of a column have one noise, and the finer shows how low that can be.
        steps, rounded = (np.minimum(own[:, ::2], own[:, 1::2]).repeat(2, 1) for own in (steps, rounded))
    data = replace(data, repeated_share=to_tensor(repeated, data.scale.device))
    if not steps.any():
        return data
    floor, step = (to_tensor(a, data.scale.device) for a in ((_LEAST_DEVIATION * steps) ** 2, steps * rounded))
    if data.typical_errors is not None:
        floor = (floor - data.typical_errors[:, data.n_inputs :]).clamp(min=0.0)
    return replace(data, variance_floor=floor, rounding_step=step)
