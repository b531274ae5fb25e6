"""Signs that the regimes own regions of the inputs, which a piecewise model would describe better."""

import math
from collections.abc import Iterator

import numpy as np

from jlm._checks import Ints
from jlm._tensors import TINY, one_hot, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import Design
from jlm.models import ModelFamily, Parameters
from jlm.uncertainty import gaussian_regions

_ROWS = 1_024
_PLACES = 200
_SEPARATE = 0.8  # Cohen's κ between the labels and those that x alone gives
_MATTERS = 4.0  # the ratio of squared errors: predictions would be twice as close


def _ignored(parameters: Parameters, data: StandardizedData, labels: Ints) -> Iterator[str]:
    n_regimes, z = parameters.coef.shape[1], to_numpy(data.samples.z[0])
    members = one_hot(to_tensor(labels[None], data.scale.device), n_regimes)
    placed = to_numpy(gaussian_regions(data, members)[0]).argmax(0)
    shares = np.bincount(labels, minlength=n_regimes) / len(labels)
    if np.mean(placed != labels) > (1 - _SEPARATE) * (1 - shares @ shares):
        return
    misses = to_numpy(parameters.coef[0]) @ z[: data.n_inputs] - z[data.n_inputs : -1]
    misses += 0.0 if parameters.intercept is None else to_numpy(parameters.intercept[0])
    pooled, own = np.tensordot(shares, misses, 1), misses[placed, :, np.arange(len(labels))]
    if np.square(pooled).sum() > _MATTERS * np.square(own).sum() + TINY:
        yield (
            "The regimes occupy separate regions of the inputs, and predict ignores that: it averages over all of "
            "them. PiecewiseRegression estimates the borders, and predicts from the right piece."
        )


def _returns(parameters: Parameters, data: StandardizedData) -> Iterator[str]:
    """Along one input. A regime may well own two intervals, so it must gain what BIC asks for the further borders."""
    data = data.rows(data.samples.x[0, 0].argsort())
    labels = to_numpy(parameters.switching.log_weights(data.samples)[0].argmax(0))  # type: ignore[attr-defined]
    n_regimes, n_rows, design = parameters.coef.shape[1], len(labels), Design.of(data)
    if (n_runs := 1 + int(np.count_nonzero(np.diff(labels)))) <= len(np.unique(labels)):
        return
    if (cut := design.cut(design.inputs[:, 0], n_regimes - 1, 1, _PLACES)) is None:
        return
    left, gated = (design.squares_within(own) + TINY for own in (cut.labels, labels))
    gain = n_rows * data.n_outputs * math.log(left / gated)
    if gain < max(n_runs - n_regimes, 1) * math.log(n_rows):
        yield (
            f"Under the gate a regime returns: the input has {n_runs} intervals, and {n_regimes} fit about as well. "
            "PiecewiseRegression gives each piece one interval, reports the thresholds, and can join the pieces."
        )


def separate_regions(
    family: ModelFamily, data: StandardizedData, parameters: Parameters, labels: Ints
) -> Iterator[str]:
    samples, law = data.samples, family.switching
    if family.n_regimes == 1 or not data.n_inputs or law.sequential or law.known or samples.groups is not None:
        return
    rows = data.spread_rows(_ROWS)
    is_whole = True if samples.missing is None else ~to_numpy(samples.missing[0])[:, rows].any(0)
    if len(rows := rows[(labels[rows] >= 0) & is_whole]) < 2 * family.n_regimes * (data.n_inputs + 2):
        return
    some = data if len(rows) == samples.n_rows else data.rows(to_tensor(rows, data.scale.device))
    if law.conditions_on_inputs:
        yield from _returns(parameters, some) if data.n_inputs == 1 else ()
    elif not family.inputs.depends_on_regime:
        yield from _ignored(parameters, some, labels[rows])
