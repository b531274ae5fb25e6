"""What must be known of an OpenDocument spreadsheet before calamine reads it.

calamine fills in every repeated row and cell, so a few hundred bytes can exhaust the memory. It also reads errors and
formulas without a result as empty cells, and the errors that some programs store as the number 0 as zeros.
"""

import re
import zipfile
from pathlib import Path
from typing import TypeAlias
from xml.parsers import expat

from .cells import SHEET_ERROR, UNCALCULATED, is_sheet_error
from .columns import TableError, check_size
from .missing import Missing

# By sheet and 1-based row: some columns, and the text that stands for their fault.
Faults: TypeAlias = dict[str, dict[int, list[tuple[range, str]]]]

_CELL_BYTES = 64  # calamine's cell and Python's
_CELLS = ("table:table-cell", "table:covered-table-cell")
# How a spreadsheet shows an error in any language: #DIV/0!, #¡VALOR!, #NV, Err:502. A narrow column's ### is none.
_SHOWN_ERROR = re.compile(r"#[¡¿]?[^\W\d]\S*|[^\W\d]+ ?: ?[57]\d\d")
_LONGEST_ERROR = 40


def survey(path: Path, missing: Missing) -> Faults:
    """Refuse a workbook that would exceed the size limit, and find the cells that only look empty or zero."""
    parser, state = expat.ParserCreate(), _Survey(missing)
    parser.StartElementHandler, parser.CharacterDataHandler = state.start, state.text
    parser.EndElementHandler = state.end
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        parser.ParseFile(content)
    return state.faults


class _Survey:
    def __init__(self, missing: Missing) -> None:
        self.faults: Faults = {}
        self._missing = missing
        self._title, self._rows, self._columns = "", range(1, 1), range(0)
        self._width = self._area = self._n_bytes = 0
        self._fault: str | None = None
        self._shown = ""
        self._may_hide_error = self._in_comment = False

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self._title, self._rows = attributes.get("table:name", ""), range(1, 1)
            self._width = self._area = 0
        elif tag == "table:table-row":
            self._rows, self._columns = _next(self._rows, attributes.get("table:number-rows-repeated")), range(0)
        elif tag in _CELLS:
            self._columns = _next(self._columns, attributes.get("table:number-columns-repeated"))
            has_value = any(key.startswith("office:") and "value" in key for key in attributes)
            self._fault, self._shown = None, ""
            self._may_hide_error = (
                _is_zero(attributes.get("office:value")) or attributes.get("office:string-value") == ""
            )
            if "error" in (attributes.get("calcext:value-type"), attributes.get("office:value-type")):
                self._fault = SHEET_ERROR
            elif "table:formula" in attributes and not has_value:
                self._fault = UNCALCULATED
            if has_value or self._fault:
                self._width = max(self._width, self._columns.stop)
                area = self._width * (self._rows.stop - 1)
                self._count(_CELL_BYTES * (area - self._area))
                self._area = area
                self._count_text(len(attributes.get("office:string-value", "")))
        elif tag == "text:s":
            self._count_text(int(attributes.get("text:c", 1)))
        elif tag == "office:annotation":
            self._in_comment = True
        elif tag == "text:p" and self._fault == UNCALCULATED and not self._in_comment:
            self._fault = None  # LibreOffice stores a result of "" as an empty paragraph, with no type.

    def text(self, text: str) -> None:
        self._count_text(len(text))
        if (self._fault or self._may_hide_error) and not self._in_comment:
            self._shown = (self._shown + text).lstrip()[:_LONGEST_ERROR]

    def end(self, tag: str) -> None:
        if tag == "office:annotation":
            self._in_comment = False
        elif tag in _CELLS:
            shown = self._shown.strip()
            if self._fault or _SHOWN_ERROR.fullmatch(shown):
                is_known = shown == "#N/A" or is_sheet_error(shown) or (shown and self._missing.is_code(shown))
                text = shown if is_known else self._fault or SHEET_ERROR
                for row in self._rows:
                    self.faults.setdefault(self._title, {}).setdefault(row, []).append((self._columns, text))
            self._fault, self._shown, self._may_hide_error = None, "", False

    def _count_text(self, length: int) -> None:
        self._count(max(0, length) * max(1, len(self._rows) * len(self._columns)))

    def _count(self, n_bytes: int) -> None:
        self._n_bytes += n_bytes
        check_size(self._n_bytes, "the workbook's cells")


def _is_zero(value: str | None) -> bool:
    return value is not None and not value.upper().partition("E")[0].strip("+-0.")


def _next(previous: range, repeats: str | None) -> range:
    if (count := int(repeats or 1)) < 1:
        raise TableError(f"the file is damaged (a row or cell is repeated {count} times); save it again")
    return range(previous.stop, previous.stop + count)
