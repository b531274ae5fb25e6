"""Excel's xlsx workbooks. openpyxl reads them, because it shows which cells are formulas or errors."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jlm._silence import ignoring

from .cells import UNCALCULATED, exact_text
from .columns import Columns, parsing, require
from .layout import Row
from .missing import Missing
from .sheets import read_sheet

_KIND = "an xlsx workbook"


def read_xlsx(
    path: Path,
    names: Sequence[str],
    keys: Sequence[str],
    missing: Missing,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Columns:
    # openpyxl warns about styles and extensions, which have no bearing on values.
    with ExitStack() as files, ignoring():
        book = _Workbook(path, files)
        return read_sheet(book.rows, book.titles, sheet, names, keys, missing, decimal)


class _Workbook:
    """openpyxl shows either formulas or their results, so results are looked up in the rows with formulas."""

    def __init__(self, path: Path, files: ExitStack) -> None:
        self._path, self._files, self._openpyxl = path, files, require("openpyxl")
        self._formulas = self._open(data_only=False)
        self._calculated: dict[str, set[int]] = {}
        self.titles = [worksheet.title for worksheet in self._formulas.worksheets]

    def _open(self, data_only: bool) -> Any:
        # Given a path instead of a file, openpyxl would insist on the extension.
        file = self._files.enter_context(self._path.open("rb"))
        with parsing(_KIND):
            return self._openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)

    @cached_property
    def _results(self) -> Any:
        return self._open(data_only=True)

    @cached_property
    def _awaits_calculation(self) -> bool:
        """Whether its writer left the formulas to the next program. openpyxl's own default would always say so."""
        with zipfile.ZipFile(self._path) as archive:
            element = ElementTree.fromstring(archive.read("xl/workbook.xml")).find("{*}calcPr")
        settings = {} if element is None else element.attrib
        is_manual = settings.get("calcMode") == "manual" and settings.get("calcOnSave") in ("0", "false")
        return is_manual or settings.get("fullCalcOnLoad") in ("1", "true")

    def _cells(self, title: str) -> Iterator[tuple[int, Any, dict[int, Any]]]:
        """Each row's number and cells, and by column the cells that hold the results of its formulas."""

        def stored(data_only: bool) -> Iterator[tuple[int, Any]]:
            worksheet = (self._results if data_only else self._formulas)[title]
            # Some programs declare too small a range, at which openpyxl would stop.
            worksheet.reset_dimensions()
            yield from enumerate(worksheet.iter_rows(), 1)

        results = stored(True)
        # An array formula is stored in the first cell of its range only: (its last row, its columns).
        ranges: list[tuple[int, range]] = []
        for number, row in stored(False):
            formulas = [i for i, cell in enumerate(row) if cell.data_type == "f"]
            for reference in filter(None, (getattr(row[i].value, "ref", None) for i in formulas)):
                left, _, right, bottom = self._openpyxl.utils.range_boundaries(reference)
                ranges.append((bottom, range(left - 1, right)))
            ranges = [(bottom, columns) for bottom, columns in ranges if bottom >= number]
            formulas += [i for _, columns in ranges for i in columns if i < len(row)]
            calculated = next(others for at, others in results if at == number) if formulas else ()
            yield number, row, {i: calculated[i] for i in formulas}

    def _is_calculated(self, title: str, column: int, result: Any) -> bool:
        """In place of a result, openpyxl stores nothing and XlsxWriter stores 0.

        A spreadsheet that saves the workbook drops the request to recalculate it, so calculated zeros are read. So are
        XlsxWriter's, if LibreOffice saved them without recalculating.
        """
        if result.data_type != "n" or result.value:
            return True
        if result.value is None:
            return False
        if not self._awaits_calculation:
            return True
        # Such a writer can be given the results. Any other number in the column shows that it was.
        if title not in self._calculated:
            self._calculated[title] = {
                i for *_, results in self._cells(title) for i, c in results.items() if c.data_type == "n" and c.value
            }
        return column in self._calculated[title]

    def rows(self, title: str) -> Iterator[Row]:
        with parsing(_KIND):
            for number, row, results in self._cells(title):
                cells = [exact_text(cell.value) for cell in row]
                for i, result in results.items():
                    cells[i] = exact_text(result.value) if self._is_calculated(title, i, result) else UNCALCULATED
                yield number, cells
