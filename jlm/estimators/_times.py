"""The times of a record's rows: those that are given, or the index of a data frame."""

from typing import Any

import numpy as np

from jlm._checks import Ints


def _index(*tables: Any) -> Any:
    """That of the first pandas object, unless it only counts the rows."""
    for index in (table.index for table in tables if hasattr(type(getattr(table, "index", None)), "equals")):
        counts_rows = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
        return None if counts_rows else index
    return None


def _are_ordered_kind(times: Any) -> bool:
    """Numbers and dates are. Names may be in any order."""
    return not isinstance(times[0], str | bytes | tuple)


def check_times(times: Any, n_rows: int, *tables: Any) -> Any:
    """A pandas index or an array, or None if the rows have only their positions."""
    name, times = ("The index", _index(*tables)) if times is None else ("times", times)
    if times is None:
        return None
    if not hasattr(type(times), "get_loc"):
        times = np.array(times)
    if times.shape != (n_rows,):
        raise ValueError(f"times must have shape ({n_rows},), one for each row, got {times.shape}.")
    try:  # Dates that were read as text have an order too.
        order = times if _are_ordered_kind(times) else np.array(list(times), dtype="datetime64")
    except (TypeError, ValueError):
        return times
    if (unknown := np.flatnonzero(order != order)).size:
        raise ValueError(f"{name} has no value at row {unknown[0]}. Fill it in, or drop that row.")
    otherwise = ", or pass times if the index does not hold them" * (name != "times")
    for row in np.flatnonzero(~np.asarray(order[1:] > order[:-1]))[:1] + 1:
        if order[row] == order[row - 1]:
            raise ValueError(f"{name} repeats {times[row]} at row {row}. Keep one row for each time{otherwise}.")
        raise ValueError(f"{name} goes back to {times[row]} at row {row}. Sort the rows by time{otherwise}.")
    return times


def segments_of(times: Any, fitted: Any, epochs: Ints, n_fitted: int, n_rows: int, *tables: Any) -> Ints:
    """(n_rows,) the segment of each row: by its time, or by its position if the rows are as many as the record's.

    Any other rows are taken to follow the record.
    """
    own = _index(*tables) if times is None else times
    if own is not None and fitted is not None and _are_ordered_kind(fitted):
        if len(own) != n_rows:
            raise ValueError(f"times has {len(own)} entries for {n_rows} rows. Give one for each row.")
        try:
            return np.asarray(fitted[epochs].searchsorted(own, side="right"))
        except TypeError:
            raise ValueError(
                "These rows' times cannot be compared with the fit's. Pass times of the same kind."
            ) from None
    if times is not None:
        if fitted is not None:
            raise ValueError("The fit's times are names, which have no order. Leave out times.")
        return epochs.searchsorted(times, side="right")
    return epochs.searchsorted(np.arange(n_rows) + n_fitted * (n_rows != n_fitted), side="right")


def as_text(time: Any) -> str:
    """A date without a time of day that is only midnight."""
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item() if time.dtype.name[11:-1] not in ("Y", "M") else time
    elif isinstance(time, np.timedelta64) and time.dtype.name[12:-1] not in ("Y", "M", ""):
        time = time.astype("timedelta64[us]").item()
    return f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
