"""Columns that tell rows apart, such as labels and groups: all numbers, or else all text.

Among numbers 1 and 1.0 are the same, and NA is missing. Among text NA is a name, and only an empty cell or one of the
user's codes is missing.
"""

import math
from array import array
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from .cells import has_mark, is_missing, is_value, key_fault, readable, short_text, to_number
from .columns import Key, TableError
from .missing import Missing

# Above this, neighbouring integers share a float, and two identifiers would become one.
_MAX_EXACT_INTEGER = 2**53


class KeyCells:
    """Collects one column of a text table or worksheet, holding each distinct cell once."""

    def __init__(self, name: str, missing: Missing) -> None:
        self._name, self._missing = name, missing
        self._code_of: dict[str, int] = {}
        self._codes = array("q")

    def extend(self, rows: Sequence[int], cells: Sequence[str]) -> None:
        for row, cell in zip(rows, map(str.strip, cells), strict=True):
            if cell not in self._code_of:
                if not self._missing.is_code(cell) and (fault := key_fault(cell)):
                    raise TableError(f"row {row}, column {self._name!r}: {fault}")
                self._code_of[cell] = len(self._code_of)
            self._codes.append(self._code_of[cell])

    def count(self, cell: str) -> int:
        code = self._code_of.get(cell.strip())
        return 0 if code is None else self._codes.count(code)

    def finish(self, find_mark: Callable[[], str]) -> Key:
        """`find_mark` gives the decimal mark. It is asked only if the column needs one."""
        cells = ["" if self._missing.is_code(cell) else cell for cell in self._code_of]
        entries: list[Any] = [readable(cell) or None for cell in cells]
        if all(map(is_value, cells)) and not any(map(_is_long_integer, cells)):
            mark = find_mark() if any(has_mark(cell) and not is_missing(cell) for cell in cells) else "."
            numbers = [to_number(cell, mark) for cell in cells]
            if all(is_missing(c) if n is None else math.isfinite(n) for c, n in zip(cells, numbers, strict=True)):
                entries = numbers
        return self._missing.blanked(np.array(entries, object))[np.frombuffer(self._codes, np.int64)]


def _is_long_integer(cell: str) -> bool:
    digits = cell.lstrip("+-")
    return digits.isdecimal() and Decimal(digits) > _MAX_EXACT_INTEGER


def key_from_array(name: str, values: np.ndarray) -> Key:
    """The same for a format that stores types, where text stays text whatever it spells."""
    if values.ndim > 2 or not values.size or values.size != max(values.shape, default=1):
        raise TableError(f"array {name!r} has shape {values.shape}; save a vector with one entry for each row")
    values = values.ravel()
    if values.dtype.kind == "M":
        values = np.where(np.isnat(values), "", values.astype(str))
    items = values.tolist()
    entry_of = {item: _entry(name, item) for item in set(items)}
    if any(isinstance(entry, str) for entry in entry_of.values()):
        entry_of |= {item: short_text(item) for item, entry in entry_of.items() if isinstance(entry, float)}
    return np.fromiter(map(entry_of.__getitem__, items), object, len(items))


def _entry(name: str, item: Any) -> float | str | None:
    if isinstance(item, bytes):
        try:
            item = item.decode()
        except UnicodeDecodeError:
            raise TableError(f"{name!r} holds bytes that are not UTF-8; save it as Unicode text") from None
    if isinstance(item, str):
        return item.strip() or None
    if item is None or math.isnan(item):
        return None
    if math.isinf(item):
        raise TableError(f"{name!r} has an infinite value; correct it or delete the row")
    is_long = abs(item) > _MAX_EXACT_INTEGER and isinstance(item, int | Decimal)
    return str(item) if is_long else float(item)
