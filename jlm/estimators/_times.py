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


def _read_like(texts: Any, time: Any) -> np.ndarray:
    """As times of that one's kind. A saved fit has periods, zoned times and Python's dates as text."""
    if hasattr(time, "freqstr") and not hasattr(time, "fromisoformat"):  # one of pandas' periods
        return np.array([type(time)(str(text), time.freq) for text in texts], object)
    if isinstance(time, str | np.datetime64):
        return np.array(list(texts), dtype="datetime64")
    return np.array([type(time).fromisoformat(text) for text in texts], object)


def _comparable(fitted: Any, times: Any) -> tuple[Any, Any] | None:
    """The record's times and these, in a form that has an order. None for names that the record lacks."""
    if _are_ordered_kind(fitted):
        return fitted, times
    rows = {str(name): row for row, name in enumerate(fitted)}
    if len(rows) == len(fitted) and all(str(time) in rows for time in times):
        return np.arange(len(rows)), [rows[str(time)] for time in times]
    try:
        record = _read_like(fitted, next(iter(times)))
        return record, np.array(list(times), object if record.dtype == object else "datetime64")
    except (AttributeError, TypeError, ValueError):
        return None


def segments_of(times: Any, fitted: Any, epochs: Ints, n_fitted: int, n_rows: int, *tables: Any) -> Ints:
    """(n_rows,) the segment of each row: by its time, or by its position if the rows are as many as the record's.

    Any other rows are taken to follow the record.
    """
    own = _index(*tables) if times is None else times
    if own is not None and len(own) != n_rows:
        raise ValueError(f"times has {len(own)} entries for {n_rows} rows. Give one for each row.")
    if own is not None and fitted is not None and (both := _comparable(fitted, own)):
        try:
            return np.asarray(both[0][epochs].searchsorted(both[1], side="right"))
        except TypeError:
            raise ValueError(
                "These rows' times cannot be compared with the fit's. Pass times of the same kind."
            ) from None
    if times is not None:
        if fitted is not None:
            raise ValueError("The fit's times are names, which have no order, and these are others. Leave out times.")
        return epochs.searchsorted(times, side="right")
    return epochs.searchsorted(np.arange(n_rows) + n_fitted * (n_rows != n_fitted), side="right")


def as_text(time: Any) -> str:
    """A date without a time of day that is only midnight."""
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item() if time.dtype.name[11:-1] not in ("Y", "M") else time
    elif isinstance(time, np.timedelta64) and time.dtype.name[12:-1] not in ("Y", "M", ""):
        time = time.astype("timedelta64[us]").item()
    return f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
