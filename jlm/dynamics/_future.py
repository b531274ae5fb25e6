"""The inputs of the rows to come: which are known, and which repeat earlier outputs."""

from typing import Any, NamedTuple

import numpy as np

from jlm._checks import Floats, as_columns, check_count
from jlm._limits import MAX_COLUMNS, MAX_FORECAST_STEPS, check_limit
from jlm._warnings import warn

# What shows a column to be a lagged output. Rows that were dropped, or joins, leave a few that do not match.
_RECENT_ROWS, _FEWEST_MATCHES, _MATCHING_SHARE = 1_000, 3, 0.75
_SINGLE_PRECISION = 2e-7


class Future(NamedTuple):
    """The state is the last p outputs, latest first and flattened."""

    rows: Floats  # (steps, Nd), NaN where an input is unknown and 0 where it is fed back
    feedback: Floats  # (steps, Nd, p · Ny) adds the state's entries to a row
    state: Floats  # (p · Ny,) at the last row that was seen


def _lag_of(column: Floats, Y: Floats, position: np.ndarray) -> tuple[int, int] | None:
    """The (lag, output) that a column of X repeats in its latest rows, for each row's `position` in its sequence."""
    shares = np.zeros((min(position.max(), MAX_COLUMNS) + 1, Y.shape[1]))
    for lag in range(1, len(shares)):
        rows = np.flatnonzero(position[-_RECENT_ROWS - lag :] >= lag) + max(len(Y) - _RECENT_ROWS - lag, 0)
        if len(rows) >= _FEWEST_MATCHES:
            same = np.isclose(column[rows, None], Y[rows - lag], rtol=_SINGLE_PRECISION, atol=0, equal_nan=True)
            shares[lag] = same.mean(0)
            if shares[lag].max() == 1 and np.array_equal(column[rows], Y[rows - lag, shares[lag].argmax()]):
                break
    return divmod(int(shares.argmax()), Y.shape[1]) if shares.max() >= _MATCHING_SHARE else None


def future_rows(X: Floats, Y: Floats, first: np.ndarray, X_future: Any, steps: Any) -> Future:
    steps = check_count("steps", steps)
    check_limit("steps", steps, MAX_FORECAST_STEPS, "Use Lagged.simulate or the model's sample for long runs.")
    if X_future is None:
        rows = np.tile(np.where((X[0] == X).all(0) & (len(X) > 1), X[0], np.nan), (steps, 1))
    else:
        rows = as_columns("X_future", X_future, allow_nan=True, no_columns=not X.shape[1]).copy()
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
    if np.isnan(state).any() or position[-1] + 1 < depth:
        raise ValueError(
            f"The forecast is fed from the last {depth} rows of Y. They must be one sequence, without gaps."
        )
    for column in np.flatnonzero(np.isnan(rows).any(0))[:1]:
        fault = f"Column {column} of X repeats no earlier output, or X has too few rows to show it"
        if X_future is None or lags:
            raise ValueError(f"{fault}. Pass its coming values in X_future, with NaN in the columns of lagged outputs.")
        warn([f"{fault}. Its NaN in X_future are taken as fresh draws of that input, and not fed back."])
    return Future(rows, feedback, state)
