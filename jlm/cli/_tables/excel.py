"""Excel workbooks."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

from .columns import Columns, TableError, fold, listing, locate, parsing, require
from .grid import read_grid
from .layout import Row, count_found, find_layout, pick, take_head


def read_xlsx(
    path: Path,
    names: Sequence[str],
    allow_missing: bool,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Columns:
    openpyxl = require("openpyxl")
    with ExitStack() as files, warnings.catch_warnings():
        # openpyxl warns about styles and extensions, which have no bearing on values.
        warnings.filterwarnings("ignore", module="openpyxl")

        @cache
        def book(data_only: bool) -> Any:
            # Given a path instead of a file, openpyxl would insist on the extension.
            file = files.enter_context(path.open("rb"))
            with parsing("an xlsx workbook"):
                return openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)

        titles = [worksheet.title for worksheet in book(False).worksheets]
        if sheet is None:
            title = _find_sheet({title: take_head(_rows(book, title)) for title in titles}, names)
        else:
            title = _named_sheet(str(sheet).strip(), titles)
        try:
            head = take_head(_rows(book, title))
            # Worksheets do not store the empty cells at the end of a row, so no row is ragged.
            columns = range(max((len(cells) for _, cells in head), default=0))
            layout = find_layout([(row, pick(cells, columns)) for row, cells in head], names)

            def source() -> Iterator[Row]:
                return ((row, pick(cells, columns)) for row, cells in _rows(book, title))

            return read_grid(source, layout, allow_missing, decimal)
        except TableError as error:
            raise TableError(f"sheet {title!r}: {error}") from error.__cause__


def _named_sheet(sheet: str, titles: list[str]) -> str:
    numbered = {str(number): title for number, title in enumerate(titles, 1)}
    if sheet in numbered and fold(sheet) not in map(fold, titles):
        return numbered[sheet]
    return titles[locate([sheet], titles, "sheet")[0]]


def _find_sheet(heads: dict[str, list[Row]], names: Sequence[str]) -> str:
    counts = {title: count_found(head, names) for title, head in heads.items() if head}
    if not counts:
        raise TableError("the workbook is empty; export it again")
    complete = [title for title, count in counts.items() if count == len(names)]
    if len(complete) > 1:
        raise TableError(f"the sheets {listing(complete)} all have these columns; choose one with --sheet")
    return max(counts, key=counts.__getitem__)


def _rows(book: Callable[[bool], Any], title: str) -> Iterator[Row]:
    """Yield the rows as text.

    openpyxl shows either formulas or their results, and among the results a formula that was never
    calculated looks like an empty cell. So read the formulas, and look up results only where there are any.
    """

    def stored(data_only: bool) -> Iterator[tuple[int, Any]]:
        worksheet = book(data_only)[title]
        # Some programs declare too small a range, at which openpyxl would stop.
        worksheet.reset_dimensions()
        yield from enumerate(worksheet.iter_rows(), 1)

    results = stored(True)
    with parsing("an xlsx workbook"):
        for number, row in stored(False):
            cells = [_text(cell.value) for cell in row]
            if formulas := [i for i, cell in enumerate(row) if cell.data_type == "f"]:
                calculated = next(others for at, others in results if at == number)
                for i in formulas:
                    is_saved = calculated[i].value is not None or calculated[i].data_type != "n"
                    cells[i] = _text(calculated[i].value) if is_saved else "<formula without a saved result>"
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield number, cells


def _text(value: object) -> str:
    if isinstance(value, float) and math.isfinite(value):
        # Exact, and with no decimal mark: a stored 1.234 is not open to the doubts of a typed one.
        digits, exponent = f"{value:.16e}".replace(".", "").split("e")
        return f"{digits}e{int(exponent) - 16}"
    return "" if value is None else str(value)
