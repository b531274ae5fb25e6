"""Read the data rows of a text table or a worksheet, a block at a time."""

import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import dropwhile, filterfalse, islice
from typing import TypeAlias

import numpy as np

from .cells import convert, has_mark, is_ambiguous, proven_mark
from .columns import Columns, TableError, check_size, quote
from .keys import KeyCells
from .layout import Layout, Row
from .missing import Missing

# Starts a new pass over the rows that are not empty.
Source: TypeAlias = Callable[[], Iterator[Row]]

# Large enough to spread the cost of NumPy calls, small enough to stay in the cache.
_BLOCK_CELLS = 4096
# In fewer rows, a sample can equal the sum of those above it by chance: 1, 2, 3, 6.
_MIN_SUMMED_ROWS = 8
_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|(?:sum|summe|gesamt|mean|average|合计|合計):?", re.IGNORECASE)
# The usual cells that say nothing about the decimal mark, to pass over them quickly.
_NO_EVIDENCE = re.compile(r"\s*[+-]?(?:\d*|[1-9]\d?\d?[.,]\d{3})\s*")


def read_grid(
    source: Source, layout: Layout, missing: Missing, decimal: str | None, delimiter: str | None = None
) -> Columns:
    # These grow in place and NumPy takes over their memory, so the table is held once.
    values, rows = array("d"), array("q")
    keys = [KeyCells(name, missing) for name, _ in layout.keys]
    for numbers, cells, block in _blocks(source, layout):
        if decimal is None and has_mark("".join(cells)):
            decimal = _find_decimal(source, layout, delimiter, missing)
        values.frombytes(convert(cells, numbers, layout.names, decimal or ".", missing).tobytes())
        for key, (_, index) in zip(keys, layout.keys, strict=True):
            key.extend(numbers, [row[index] for _, row in block])
        rows.extend(numbers)
        check_size(8 * (len(values) + len(keys) * len(rows)), "the requested columns")
    table = np.frombuffer(values, np.float64).reshape(len(rows), -1)
    _refuse_summary(block[-1], table, layout, keys)

    def key_mark(name: str, index: int) -> str:
        return decimal or _find_decimal(source, replace(layout, names=(name,), indices=[index]), delimiter, missing)

    entries = [key.finish(partial(key_mark, *column)) for key, column in zip(keys, layout.keys, strict=True)]
    return Columns(table, layout.names, np.frombuffer(rows, np.int64), (1,) * len(layout.names), entries)


def _blocks(source: Source, layout: Layout) -> Iterator[tuple[list[int], list[str], list[Row]]]:
    """Yield row numbers, the cells of the numeric columns in reading order, and the rows in full."""
    start = layout.sample[0][0]
    rows = dropwhile(lambda row: row[0] < start, source())
    while block := list(islice(rows, 1 + _BLOCK_CELLS // layout.width)):
        for number, cells in block:
            if len(cells) != layout.width:
                raise TableError(
                    f"row {number} has {len(cells)} cell(s) where the table has {layout.width} "
                    f"(it begins with {quote(cells[0])}); "
                    "correct or delete the row, quote cells that hold the delimiter, or pass --delimiter"
                )
            if layout.n_headed < layout.width and "".join(cells[layout.n_headed :]).strip():
                raise TableError(f"row {number} has more cells than the header; correct the row or the header")
            if cells[0].startswith("# "):
                raise TableError(f"row {number} looks like a comment among the data; delete it or its '#'")
        picked = [cells[i] for _, cells in block for i in layout.indices]
        yield [number for number, _ in block], picked, block


def _find_decimal(source: Source, layout: Layout, delimiter: str | None, missing: Missing) -> str:
    """Settle the decimal mark: by the requested columns, else by the others, else by the delimiter.

    A table has one mark. 1.234 and 1,234 fit either, so the first cell that fits only one decides, such as 2,5.
    """
    doubt: tuple[int, str, str] | None = None
    has_comma = False
    for numbers, found, _ in _blocks(source, layout):
        cells = ["" if missing.is_code(cell) else cell for cell in found] if missing.codes else found
        if mark := next(filter(None, map(proven_mark, filterfalse(_NO_EVIDENCE.fullmatch, cells))), None):
            return mark
        has_comma = has_comma or "," in "".join(cells)
        if doubt is None and (cell := next(filter(is_ambiguous, filter(has_mark, cells)), None)):
            row, column = divmod(cells.index(cell), len(layout.names))
            doubt = numbers[row], layout.names[column], cell.strip()
    if doubt is None:
        return "."

    # Groups such as 10.100.200.250 may be addresses or lists, so only a single mark counts here.
    others = (cell for _, cells in layout.sample for cell in cells if cell.count(".") + cell.count(",") == 1)
    marks = set(filter(None, map(proven_mark, others)))
    if len(marks) == 1:
        return marks.pop()
    if delimiter == "," and not has_comma:
        return "."
    row, name, cell = doubt
    raise TableError(
        f"row {row}, column {name!r}: {quote(cell)} is ambiguous, as its mark may set off decimals "
        "or thousands; pass --decimal '.' or --decimal ','"
    )


def _refuse_summary(last: Row, table: np.ndarray, layout: Layout, keys: list[KeyCells]) -> None:
    """A row of totals would pass for one wild sample.

    Only the last row is judged: by a label such as "total", or by being the sum of the rows above and far larger.
    """
    number, cells = last
    # A word that also labels other rows is a category.
    seen = {cell for row, others in layout.sample if row != number for cell in others}
    seen |= {cells[i] for key, (_, i) in zip(keys, layout.keys, strict=True) if key.count(cells[i]) > 1}
    is_summary = any(_SUMMARY.fullmatch(cell.strip()) and cell not in seen for cell in cells)
    if not is_summary and len(table) > _MIN_SUMMED_ROWS:
        with np.errstate(over="ignore", invalid="ignore"):
            above = table[:-1]
            sums = above.sum(axis=0, where=~np.isnan(above))
            # A sum that one or two rows dominate is no wilder than they are, and matches by chance.
            stands_out = (np.abs(sums) > 2 * np.abs(above).max(axis=0, where=~np.isnan(above), initial=0)).any()
            is_summary = bool(sums.all() and stands_out) and np.allclose(sums, table[-1], rtol=1e-9, atol=0)
    if is_summary:
        raise TableError(f"row {number} looks like a total or summary of the rows above it; delete it")
