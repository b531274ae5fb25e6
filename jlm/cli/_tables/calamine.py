"""Excel's old xls workbooks and OpenDocument spreadsheets, which calamine reads a whole sheet at a time.

In an xls file it shows errors and formulas without a result as empty cells, so they count as missing values.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from .cells import exact_text
from .columns import Columns, TableError, parsing, rehearse, require
from .layout import Row
from .missing import Missing
from .ods_survey import Faults, survey
from .sheets import read_sheet

_REMEDY = "save it again without a password, as xlsx or CSV"
_TRIAL_LOAD = """
import sys, python_calamine
book = python_calamine.CalamineWorkbook.from_filelike(open(sys.argv[1], "rb"))
"""


def read_xls(path: Path, names: Sequence[str], keys: Sequence[str], missing: Missing, **options: Any) -> Columns:
    require("python_calamine")
    # For a damaged row or column number, some releases of calamine ask for so much memory that the process ends.
    rehearse(_TRIAL_LOAD, [path], _REMEDY)
    return _read(path, "an xls workbook", {}, names, keys, missing, **options)


def read_ods(path: Path, names: Sequence[str], keys: Sequence[str], missing: Missing, **options: Any) -> Columns:
    require("python_calamine")
    kind = "an ods workbook"
    with parsing(kind, _REMEDY):
        faults = survey(path, missing)
    return _read(path, kind, faults, names, keys, missing, **options)


def _read(
    path: Path,
    kind: str,
    faults: Faults,
    names: Sequence[str],
    keys: Sequence[str],
    missing: Missing,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Columns:
    calamine = require("python_calamine")
    # Given a path instead of a file, calamine would go by the extension.
    with path.open("rb") as file, parsing(kind, _REMEDY):
        book = calamine.CalamineWorkbook.from_filelike(file)
        titles = [each.name for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
    if not titles:
        raise TableError("the workbook is empty; export it again")

    @lru_cache(maxsize=1)
    def values(title: str) -> list[list[Any]]:
        with parsing(kind, _REMEDY):
            return book.get_sheet_by_name(title).to_python(skip_empty_area=False)

    def rows(title: str) -> Iterator[Row]:
        stored, marked = values(title), faults.get(title, {})
        for number in range(1, max(len(stored), max(marked, default=0)) + 1):
            cells = list(map(exact_text, stored[number - 1])) if number <= len(stored) else []
            for columns, text in marked.get(number, ()):
                cells += [""] * (columns.stop - len(cells))
                cells[columns.start : columns.stop] = [text] * len(columns)
            yield number, cells

    return read_sheet(rows, titles, sheet, names, keys, missing, decimal)
