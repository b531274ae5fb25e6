"""Scoring one trial against the truth. Estimators never grade themselves."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from jlm._checks import Floats, Ints, as_floats
from jlm.estimators._base import switch_times
from jlm.models import Scenario

Row = dict[str, Any]

# What a trial reports when it fails, or when an estimator does not offer it.
BLANK: Row = {
    "failed": True,
    "error": "",
    "converged": False,
    "n_regimes": 0,
    "mse": np.nan,
    "intercept_mse": np.nan,
    "misclassification": np.nan,
    "input_mse": np.nan,
    "switch_error": np.nan,
    "time": np.nan,
    "coef_error": None,
}


def failure(error: Exception) -> Row:
    return BLANK | {"error": f"{type(error).__name__}: {error}"}


def _switch_error(found: Ints, true: Ints, n_rows: int) -> float:
    """The mean distance, in rows, from each switch to the nearest of the other kind, taken both ways."""

    def distances(points: Ints, targets: Ints) -> Ints:
        targets = np.concatenate([[0], targets, [n_rows]])  # The ends stand in when there is no switch.
        after = np.searchsorted(targets, points)
        return np.minimum(targets[after] - points, points - targets[after - 1])

    return float(distances(found, true).sum() + distances(true, found).sum()) / max(1, len(found) + len(true))


def _checked(found: dict[str, Any], name: str, shape: tuple[int, ...]) -> Floats:
    array = as_floats(name, found[name])
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite.")
    return array


def score(scenario: Scenario, found: dict[str, Any]) -> Row:
    """The errors of the attributes `found`. Those of Θ exist only when the number of regimes is right."""
    truth, n_rows, n_found = scenario.coef, scenario.n_samples, len(found["coef_"])
    coef = _checked(found, "coef_", (n_found, *truth.shape[1:]))
    labels = _checked(found, "labels_", (n_rows,)).astype(np.int64)
    if labels.min() < -1 or labels.max() >= n_found:
        raise ValueError(f"labels_ must lie in 0..{n_found - 1}, or be -1.")
    pairs = np.bincount((labels + 1) * len(truth) + scenario.labels, minlength=(n_found + 1) * len(truth))
    agreement = pairs.reshape(-1, len(truth))[1:].T
    row = BLANK | {
        "failed": False,
        "converged": bool(found.get("converged_", True)),
        "n_regimes": n_found,
        "misclassification": 1 - int(agreement[linear_sum_assignment(-agreement)].sum()) / n_rows,
        "switch_error": _switch_error(switch_times(labels), switch_times(scenario.labels), n_rows),
    }
    if found.get("inputs_") is not None:
        gap = _checked(found, "inputs_", scenario.inputs.shape) - scenario.inputs
        row["input_mse"] = float(np.vdot(gap, gap)) / gap.size
    if n_found == len(truth):
        cost, offsets = np.square(truth[:, None] - coef).sum((2, 3)), None
        if scenario.intercept is not None and found.get("intercept_") is not None:
            offsets = np.square(scenario.intercept[:, None] - _checked(found, "intercept_", scenario.intercept.shape))
            cost += offsets.sum(2)
        match = linear_sum_assignment(cost)
        error = coef[match[1]] - truth
        row |= {"mse": float(np.vdot(error, error)) / error.size, "coef_error": error.ravel().tolist()}
        if offsets is not None:
            row["intercept_mse"] = float(offsets[match].mean())
    return row
