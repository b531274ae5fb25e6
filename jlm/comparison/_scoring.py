"""Scoring one trial against the truth. Estimators never grade themselves."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from jlm._checks import Floats, Ints, as_floats
from jlm.estimators import switch_times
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


def _distances(points: Ints, targets: Ints, n_rows: int) -> Ints:
    """From each point to the nearest target. The ends of the data stand in when there is none."""
    targets = np.concatenate(([0], targets, [n_rows]))
    after = targets.searchsorted(points)
    return np.minimum(targets[after] - points, points - targets[after - 1])


def _checked(found: dict[str, Any], name: str, shape: tuple[int, ...]) -> Floats:
    array = (
        found[name]
        if type(found[name]) is np.ndarray and found[name].dtype.kind in "fi"
        else as_floats(name, found[name])
    )
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite.")
    return array


class Scorer:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._switches = scenario, switch_times(scenario.labels)
        self._to_switch = _distances(np.arange(1, scenario.n_samples), self._switches, scenario.n_samples)

    def __call__(self, found: dict[str, Any]) -> Row:
        """The errors of the attributes `found`. Those of Θ exist only when the number of regimes is right."""
        scenario, n_found = self._scenario, len(found["coef_"])
        coef = _checked(found, "coef_", (n_found, *scenario.coef.shape[1:]))
        row = BLANK | {"failed": False, "converged": bool(found.get("converged_", True)), "n_regimes": n_found}
        row |= self._of_labels(_checked(found, "labels_", scenario.labels.shape), n_found)
        if found.get("inputs_") is not None:
            row["input_mse"] = _mean_square(_checked(found, "inputs_", scenario.inputs.shape) - scenario.inputs)
        return row | self._of_coef(coef, found) if n_found == scenario.n_regimes else row

    def _of_labels(self, given: np.ndarray, n_found: int) -> Row:
        n_true, n_rows, labels = self._scenario.n_regimes, len(given), given.astype(np.int64)
        if (labels != given).any() or labels.min() < -1 or labels.max() >= n_found:
            raise ValueError(f"labels_ must be whole numbers in 0..{n_found - 1}, or be -1.")
        pairs = np.bincount((labels + 1) * n_true + self._scenario.labels, minlength=(n_found + 1) * n_true)
        agreement, switches = pairs.reshape(-1, n_true)[1:], switch_times(labels)
        # From each switch to the nearest of the other kind, both ways, so that misses and false alarms count.
        distance = self._to_switch[switches - 1].sum() + _distances(self._switches, switches, n_rows).sum()
        return {
            "misclassification": 1 - int(agreement[linear_sum_assignment(-agreement)].sum()) / n_rows,
            "switch_error": float(distance) / max(1, len(switches) + len(self._switches)),
        }

    def _of_coef(self, coef: Floats, found: dict[str, Any]) -> Row:
        truth, intercept = self._scenario.coef, self._scenario.intercept
        cost, offsets = np.square(truth[:, None] - coef).sum((2, 3)), None
        if intercept is not None and found.get("intercept_") is not None:
            offsets = intercept[:, None] - _checked(found, "intercept_", intercept.shape)
            cost += np.square(offsets).sum(2)
        match = linear_sum_assignment(cost)
        error = coef[match[1]] - truth
        row = {"mse": _mean_square(error), "coef_error": error.ravel().tolist()}
        return row if offsets is None else row | {"intercept_mse": _mean_square(offsets[match])}


def _mean_square(error: Floats) -> float:
    return float(np.square(error).sum()) / error.size
