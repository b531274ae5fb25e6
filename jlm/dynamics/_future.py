"""The inputs of the rows to come: which are known, and which repeat earlier outputs."""

from typing import Any, NamedTuple

import numpy as np

from jlm._checks import Floats, as_columns, check_count
from jlm._limits import MAX_COLUMNS, MAX_FORECAST_STEPS, check_limit

_FEWEST_MATCHES = 3  # rows that must show a column to be a lagged output


class Future(NamedTuple):
    """The state is the last p outputs, latest first and flattened."""

    rows: Floats  # (steps, Nd), NaN where an input is unknown and 0 where it is fed back
    feedback: Floats  # (steps, Nd, p · Ny) adds the state's entries to a row
    state: Floats  # (p · Ny,) at the last row that was seen


def _lag_of(column: Floats, Y: Floats, position: np.ndarray) -> tuple[int, int] | None:
    """The (lag, output) that a column of X repeats in every sequence, for each row's `position` in its own."""
    recent = Y[::-1][1 : min(position[-1], MAX_COLUMNS) + 1]
    for lag, output in np.argwhere((recent == column[-1]) | (np.isnan(recent) & np.isnan(column[-1]))) + np.array(
        [1, 0]
    ):
        rows = np.flatnonzero(position >= lag)
        if len(rows) >= _FEWEST_MATCHES and np.array_equal(column[rows], Y[rows - lag, output], equal_nan=True):
            return lag, output
    return None


def future_rows(X: Floats, Y: Floats, first: np.ndarray, X_future: Any, steps: Any) -> Future:
    steps = check_count("steps", steps)
    check_limit("steps", steps, MAX_FORECAST_STEPS, "Use Lagged.simulate or the model's sample for long runs.")
    if X_future is None:
        rows = np.tile(np.where((X[0] == X).all(0) & (len(X) > 1), X[0], np.nan), (steps, 1))
    else:
        rows = as_columns("X", X_future, allow_nan=True, no_columns=not X.shape[1]).copy()
        if rows.shape[1] != X.shape[1] or steps not in (1, len(rows)):
            raise ValueError(f"X_future has shape {rows.shape}. Give it one row for each step, of {X.shape[1]} inputs.")
        check_limit("steps", len(rows), MAX_FORECAST_STEPS, "Use Lagged.simulate or the model's sample for long runs.")

    position = np.arange(len(X)) - np.flatnonzero(first)[first.cumsum() - 1]
    lags = {j: found for j in np.flatnonzero(np.isnan(rows).any(0)) if (found := _lag_of(X[:, j], Y, position))}
    depth = max((lag for lag, _ in lags.values()), default=0)
    feedback, state = np.zeros((*rows.shape, depth * Y.shape[1])), Y[::-1][:depth].ravel()
    for j, (lag, output) in lags.items():
        feedback[:, j, (lag - 1) * Y.shape[1] + output] = np.isnan(rows[:, j])
        rows[:, j] = np.nan_to_num(rows[:, j])
    if np.isnan(state).any():
        raise ValueError(
            f"The forecast is fed from the last {depth} rows of Y, which have a gap. Forecast from before it."
        )
    if np.isnan(rows).any() and (X_future is None or lags):
        raise ValueError(
            f"Column {np.isnan(rows).any(0).argmax()} of X repeats no earlier output, so the forecast needs its coming "
            "values. Pass them in X_future, with NaN in the columns of lagged outputs."
        )
    return Future(rows, feedback, state)
