"""Turn the text of cells into numbers, under a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .columns import MISSING_REMEDY, TableError, quote
from .missing import Missing, code_remedy

# What a worksheet's reader gives for a cell that has no value to show.
UNCALCULATED, SHEET_ERROR = "<formula without a result>", "#ERROR!"

_SHEET_ERROR = re.compile(r"#(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|ERROR)!|#NAME\?")
_EXACT = re.compile(r"-?\d{17}e-?\d+")
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", "-", ".", "?"}
_OTHER_MARK = {".": ",", ",": "."}
# Not NFKC, which would read 10² as 102. Fortran writes its exponents with a D.
_PLAIN = str.maketrans("−－＋．，’\xa0\u202f\u2009dD", "--+.,'   ee", "\u200b\ufeff")
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d?\d?(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}


def to_number(cell: str, mark: str) -> float | None:
    """The cell's value with `mark` as the decimal mark, or None if it is not a number that way."""
    text = cell.translate(_PLAIN).strip()
    if not (match := _GRAMMAR[mark].fullmatch(text)):
        return None
    if gap := match["gap"]:
        text = text.replace(gap, "")
    return float(text.replace(",", "."))


def exact_text(value: object) -> str:
    """The text for a worksheet's cell."""
    if isinstance(value, float) and math.isfinite(value):
        # Exact, and with no decimal mark: a stored 1.234 is not open to the doubts of a typed one.
        digits, exponent = f"{value:.16e}".replace(".", "").split("e")
        return f"{digits}e{int(exponent) - 16}"
    return "" if value is None else str(value)


def short_text(number: object) -> str:
    return str(number).removesuffix(".0")


def readable(cell: str) -> str:
    """Undo `exact_text`, for a number that serves as a name."""
    return short_text(float(cell)) if _EXACT.fullmatch(cell) else cell


def is_number(cell: str) -> bool:
    return any(to_number(cell, mark) is not None for mark in ".,")


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def has_mark(text: str) -> bool:
    return any(mark in text for mark in ".,．，")


def is_ambiguous(cell: str) -> bool:
    point, comma = to_number(cell, "."), to_number(cell, ",")
    return point is not None and comma is not None and point != comma


def proven_mark(cell: str) -> str | None:
    """The decimal mark, if the cell is a number under only one of the two."""
    marks = [mark for mark in ".," if to_number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def convert(
    cells: list[str], rows: Sequence[int], names: Sequence[str], mark: str, missing: Missing
) -> NDArray[np.float64]:
    """Convert the cells of some rows, given as one flat list in reading order."""
    values = _convert_plain(cells, mark)
    for i in np.flatnonzero(~np.isfinite(values)).tolist():
        value = to_number(cells[i], mark)
        values[i] = math.nan if value is None else value
    coded = np.zeros(len(cells), bool)
    if missing.codes:
        coded = missing.among(values) | np.fromiter(map(missing.is_code, cells), bool, len(cells))
        values[coded] = math.nan
    for i in np.flatnonzero(~np.isfinite(values)).tolist():
        if not (is_gap := coded[i] or is_missing(cells[i])) or not missing.allowed:
            (row, column), cell = divmod(i, len(names)), cells[i].strip()
            fault = _gap_fault(cell) if is_gap else _fault(cell, mark)
            raise TableError(f"row {rows[row]}, column {names[column]!r}: {fault}")
    return values


def _convert_plain(cells: list[str], mark: str) -> NDArray[np.float64]:
    """Read what `float` reads rightly, ten times faster than the grammar, and leave NaN for the rest."""
    text = "".join(cells)
    other = _OTHER_MARK[mark]
    if "_" in text or other in text:
        cells = ["nan" if "_" in cell or other in cell else cell for cell in cells]
    if mark == ",":
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        return np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return np.fromiter(map(_float_or_nan, cells), np.float64, len(cells))


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _gap_fault(cell: str) -> str:
    return f"the value is missing ({quote(readable(cell)) if cell else 'empty'}); {MISSING_REMEDY}"


def _fault(cell: str, mark: str) -> str:
    if to_number(cell, mark) is not None or cell.casefold().lstrip("+-") in ("inf", "infinity", "∞"):
        return f"{quote(cell)} is infinite; correct it or delete the row"
    if is_number(cell):
        return (
            f"{quote(cell)} is not a number with the table's decimal mark {mark!r}; "
            f"use one mark throughout, or pass --decimal {_OTHER_MARK[mark]!r}"
        )
    remedy = f"leave only a number in the cell, or delete the row{code_remedy(cell)}"
    return _unreadable(cell) or f"{quote(cell)} is not a number; {remedy}"


def is_sheet_error(cell: str) -> bool:
    return bool(_SHEET_ERROR.fullmatch(cell))


def key_fault(cell: str) -> str | None:
    """Why the cell is unfit even for a column that may hold text."""
    if is_sheet_error(cell):
        return f"{quote(cell)} is a spreadsheet error; correct it or delete the row"
    return _unreadable(cell)


def _unreadable(cell: str) -> str | None:
    if cell == UNCALCULATED:
        return (
            "the formula was never calculated; open the workbook in a spreadsheet, recalculate it "
            "(Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it, or write values instead of formulas"
        )
    if "\ufffd" in cell:
        return f"{quote(cell)} has bytes that could not be decoded; correct the cell or pass --encoding"
    return None
