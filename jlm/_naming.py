"""Columns in messages: by the names that the user gave them, or else by their places."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jlm._text import printable

_NAMES: ContextVar[dict[str, list[str]]] = ContextVar("column_names")


def header(table: Any) -> list[Any] | None:
    """The labels of a data frame's columns. Arrow's tables have the data themselves as `columns`."""
    labels = getattr(table, "column_names" if hasattr(type(table), "column_names") else "columns", None)
    return None if labels is None else list(labels)


def names_of(table: Any) -> list[str]:
    """Of a frame's columns or of a series, if all are text. A polars Series without a name has the name ""."""
    names = header(table) or [getattr(table, "name", None) or None]
    return names if all(isinstance(name, str) for name in names) else []


@contextmanager
def naming(X: Any, Y: Any) -> Iterator[None]:
    """While it holds, this thread's messages use the names of these tables' columns."""
    token = _NAMES.set({"X": names_of(X), "Y": names_of(Y)})
    try:
        yield
    finally:
        _NAMES.reset(token)


def label(side: str, index: int) -> str:
    """The quoted name of a column of "X" or "Y", or its number."""
    names = _NAMES.get({}).get(side, [])
    return f"'{printable(names[index])}'" if index < len(names) else str(index)


def column_name(index: int, n_inputs: int) -> str:
    """For a place in [x; y], to open a sentence."""
    side, place = ("X", index) if index < n_inputs else ("Y", index - n_inputs)
    return f"Column {label(side, place)} of {side}"


def by_input(values: Sequence[Any]) -> str:
    """An option's value for each input, as the user would type it."""
    names = _NAMES.get({}).get("X", [])
    if len(set(values)) == 1:
        return repr(values[0]).replace("'", '"')
    if len(set(names)) != len(values):
        return repr(list(values)).replace("'", '"')
    return repr(dict(zip(names, values, strict=True)))


def either(*choices: str | bool) -> str:
    """Those that are not empty or False, as alternatives."""
    *others, last = [choice for choice in choices if isinstance(choice, str) and choice]
    return ", ".join([*others, "or " * bool(others) + last])
