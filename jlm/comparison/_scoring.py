"""Scoring trials against the truth. Estimators never grade themselves."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from jlm._checks import Floats, Ints, as_numbers
from jlm._complex import Numbers
from jlm.models import Scenario
from jlm.signals import DynamicScenario

Row = dict[str, Any]
Design = Scenario | DynamicScenario
_Fits = list[dict[str, Any]]  # the attributes that an estimator found in each of B trials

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


def _stacked(fits: _Fits, name: str, shape: tuple[int, ...], like: Any = 0.0) -> Numbers:
    """It may be complex only if the truth `like` it is."""
    dtype = complex if np.iscomplexobj(like) else float
    arrays = [fit[name] for fit in fits]
    arrays = [a if type(a) is np.ndarray and a.dtype.kind in "fi" else as_numbers(name, a, dtype) for a in arrays]
    if wrong := {array.shape for array in arrays} - {shape}:
        raise ValueError(f"{name} must have shape {shape}, got {wrong.pop()}.")
    if not np.isfinite(stack := np.array(arrays)).all():
        raise ValueError(f"{name} is not finite.")
    return stack


def _mean_square(errors: Floats) -> Floats:
    return np.square(np.abs(errors)).reshape(len(errors), -1).mean(1)


def _borders(labels: Ints) -> np.ndarray:
    """(B, N + 1) the switches, and the ends of the data, which stand in when there is none."""
    return np.pad(labels[:, 1:] != labels[:, :-1], ((0, 0), (1, 1)), constant_values=True)


def _distances(points: Ints, borders: np.ndarray) -> Ints:
    """(B, n) from each of n inner points to the nearest border."""
    targets, places = np.flatnonzero(borders), points + np.arange(0, borders.size, borders.shape[1])[:, None]
    after = targets.searchsorted(places)
    return np.minimum(targets[after] - places, places - targets[after - 1])


def _switch_error(labels: Ints, truth: Ints) -> Floats:
    """From each switch to the nearest of the other kind, both ways, so that misses and false alarms count."""
    found, true, inner = _borders(labels), _borders(truth[None]), np.arange(1, len(truth))
    switches, true_switches = found[:, 1:-1], inner[true[0, 1:-1]]
    distance = switches @ _distances(inner, true)[0] + _distances(true_switches, found).sum(1)
    return distance / np.maximum(1, switches.sum(1) + len(true_switches))


def _of_labels(given: Floats, n_found: int, scenario: Design) -> dict[str, Floats]:
    labels, (n_trials, n_rows), cells = given.astype(np.int64), given.shape, (n_found + 1) * scenario.n_regimes
    if (labels != given).any() or labels.min() < -1 or labels.max() >= n_found:
        raise ValueError(f"labels_ must be whole numbers in 0..{n_found - 1}, or be -1.")
    pairs = (labels + 1) * scenario.n_regimes + scenario.labels + cells * np.arange(n_trials)[:, None]
    tables = np.bincount(pairs.ravel(), minlength=n_trials * cells).reshape(n_trials, n_found + 1, -1)[:, 1:]
    rows, columns = np.array([linear_sum_assignment(table) for table in -tables]).swapaxes(0, 1)
    agreement = tables[np.arange(n_trials)[:, None], rows, columns].sum(1)
    return {"misclassification": 1 - agreement / n_rows, "switch_error": _switch_error(labels, scenario.labels)}


def _of_coef(coef: Floats, fits: _Fits, scenario: Design) -> dict[str, Floats]:
    truth, intercept, offsets = scenario.coef, scenario.intercept, None
    cost = np.square(np.abs(truth[:, None] - coef[:, None])).sum((3, 4))
    if intercept is not None and fits[0].get("intercept_") is not None:
        offsets = _stacked(fits, "intercept_", intercept.shape, intercept)
        cost += np.square(np.abs(intercept[:, None] - offsets[:, None])).sum(3)
    match = np.arange(len(fits))[:, None], np.array([linear_sum_assignment(own)[1] for own in cost])
    error = coef[match] - truth
    # A checkpoint holds real numbers, and so the real form of complex errors.
    columns = {"mse": _mean_square(error), "coef_error": np.ascontiguousarray(error.reshape(len(fits), -1)).view(float)}
    return columns if offsets is None else columns | {"intercept_mse": _mean_square(offsets[match] - intercept)}


def _of_one_order(fits: _Fits, n_found: int, scenario: Design) -> list[Row]:
    coef = _stacked(fits, "coef_", (n_found, *scenario.coef.shape[1:]), scenario.coef)
    columns = _of_labels(_stacked(fits, "labels_", scenario.labels.shape), n_found, scenario)
    if fits[0].get("inputs_") is not None:
        columns["input_mse"] = _mean_square(
            _stacked(fits, "inputs_", scenario.inputs.shape, scenario.inputs) - scenario.inputs
        )
    if n_found == scenario.n_regimes:
        columns |= _of_coef(coef, fits, scenario)
    columns["converged"] = np.array([bool(fit.get("converged_", True)) for fit in fits])
    each = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [BLANK | dict(zip(columns, values, strict=True), failed=False, n_regimes=n_found) for values in each]


def scores(fits: _Fits, scenario: Design) -> list[Row]:
    """The errors of one estimator's fits. Those of Θ exist only when the number of regimes is right."""
    orders = np.array([len(fit["coef_"]) for fit in fits])
    rows: dict[int, Row] = {}
    for n_found in set(orders.tolist()):
        trials = np.flatnonzero(orders == n_found).tolist()
        rows.update(zip(trials, _of_one_order([fits[t] for t in trials], n_found, scenario), strict=True))
    return [rows[trial] for trial in range(len(fits))]
