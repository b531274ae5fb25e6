"""Scoring trials against the truth. Estimators never grade themselves."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from jlm._checks import Floats, Ints, as_numbers
from jlm._complex import Numbers
from jlm.comparison._sources import Design, Truth
from jlm.comparison._transport import wasserstein

Row = dict[str, Any]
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
    "regime_distance": np.nan,
    "statistic": np.nan,
    "coverage": np.nan,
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
    squares = np.square(np.abs(errors) if np.iscomplexobj(errors) else errors).reshape(len(errors), -1)
    return squares.mean(1) if squares.size else np.full(len(errors), np.nan)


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


def _label_tables(labels: Ints, n_found: int, truth: Truth | Design) -> Ints:
    """(B, 1 + K found, 1 + K) the rows with each pair of labels, gross errors first."""
    shape = len(labels), n_found + 1, len(truth.coef) + 1
    pairs = (labels + 1 + shape[1] * np.arange(len(labels))[:, None]) * shape[2] + (truth.labels + 1)
    return np.bincount(pairs.ravel(), minlength=int(np.prod(shape))).reshape(shape)


def _misclassification(tables: Ints) -> Floats:
    rows, columns = 1 + np.array([linear_sum_assignment(table) for table in -tables[:, 1:, 1:]]).swapaxes(0, 1)
    agreement = tables[np.arange(len(tables))[:, None], rows, columns].sum(1) + tables[:, 0, 0]
    return 1 - agreement / tables[0].sum()


def _regime_distance(squares: Floats, tables: Ints) -> Floats:
    """From the (B, K, K found) squared distances between regimes. Each weighs as its share of the labels."""
    true, found = tables[:, :, 1:].sum(1), tables[:, 1:].sum(2)
    weights = (np.where(own.any(1, keepdims=True), own, 1) for own in (true, found))
    return wasserstein(np.sqrt(squares), *(own / own.sum(1, keepdims=True) for own in weights))


def _covered(intervals: Numbers, truth: Numbers) -> float:
    """The share of the entries, or of their real and imaginary parts."""
    gaps = intervals - truth[..., None]
    parts = [gaps.real, gaps.imag][: 1 + np.iscomplexobj(gaps)]
    return float(np.mean([(part[..., 0] <= 0) & (part[..., 1] >= 0) for part in parts])) if gaps.size else np.nan


def _of_coef(coef: Numbers, fits: _Fits, truth: Truth | Design, tables: Ints) -> dict[str, Floats]:
    squares, offsets = np.square(np.abs(truth.coef[:, None] - coef[:, None])).sum((3, 4)), None
    intercept = np.zeros(truth.coef.shape[:2]) if truth.intercept is None else truth.intercept
    whole = squares
    if fits[0].get("intercept_") is not None:
        offsets = _stacked(fits, "intercept_", coef.shape[1:3], truth.coef)
        whole = squares + np.square(np.abs(intercept[:, None] - offsets[:, None])).sum(3)
    columns = {"regime_distance": _regime_distance(whole, tables)}
    if coef.shape[1] != len(truth.coef):
        return columns
    cost = squares if truth.intercept is None else whole
    match = np.arange(len(fits))[:, None], np.array([linear_sum_assignment(own)[1] for own in cost])
    error = (coef[match] - truth.coef).reshape(len(fits), -1)
    # A checkpoint holds real numbers, and so the real form of complex errors.
    columns |= {"mse": _mean_square(error), "coef_error": np.ascontiguousarray(error).view(float)}
    if offsets is not None and truth.intercept is not None:
        columns["intercept_mse"] = _mean_square(offsets[match] - intercept)
    if any("intervals" in fit for fit in fits):
        each = zip(fits, match[1], strict=True)
        shares = [
            _covered(fit["intervals"][order], truth.coef) if "intervals" in fit else np.nan for fit, order in each
        ]
        columns["coverage"] = np.array(shares)
    return columns


def _of_one_order(fits: _Fits, n_found: int, truth: Truth | Design) -> list[Row]:
    coef = _stacked(fits, "coef_", (n_found, *truth.coef.shape[1:]), truth.coef)
    given = _stacked(fits, "labels_", truth.labels.shape)
    labels = given.astype(np.int64)
    if (labels != given).any() or labels.min() < -1 or labels.max() >= n_found:
        raise ValueError(f"labels_ must be whole numbers in 0..{n_found - 1}, or be -1.")
    tables = _label_tables(labels, n_found, truth)
    columns = {"misclassification": _misclassification(tables), "switch_error": _switch_error(labels, truth.labels)}
    columns |= _of_coef(coef, fits, truth, tables)
    if fits[0].get("inputs_") is not None:
        errors = _stacked(fits, "inputs_", truth.inputs.shape, truth.inputs) - truth.inputs
        columns["input_mse"] = _mean_square(errors if truth.labels.min() >= 0 else errors[:, truth.labels >= 0])
    columns["statistic"] = np.array([fit.get("statistic_", np.nan) for fit in fits], dtype=float)
    columns["converged"] = np.array([bool(fit.get("converged_", True)) for fit in fits])
    each = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [BLANK | dict(zip(columns, values, strict=True), failed=False, n_regimes=n_found) for values in each]


def scores(fits: _Fits, truth: Truth | Design) -> list[Row]:
    """The errors of one estimator's fits. Those of Θ exist only when the number of regimes is right."""
    orders = np.array([len(fit["coef_"]) for fit in fits])
    rows: dict[int, Row] = {}
    for n_found in set(orders.tolist()):
        trials = np.flatnonzero(orders == n_found).tolist()
        rows.update(zip(trials, _of_one_order([fits[t] for t in trials], n_found, truth), strict=True))
    return [rows[trial] for trial in range(len(fits))]
