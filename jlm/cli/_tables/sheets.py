"""What all workbooks share: choosing the worksheet and reading its table."""

from collections.abc import Callable, Iterator, Sequence

from .columns import Columns, TableError, fold, listing, locate
from .grid import read_grid
from .layout import Row, count_found, find_layout, pick, take_head
from .missing import Missing


def read_sheet(
    rows_of: Callable[[str], Iterator[Row]],
    titles: list[str],
    sheet: str | int | None,
    names: Sequence[str],
    keys: Sequence[str],
    missing: Missing,
    decimal: str | None,
) -> Columns:
    """`rows_of` starts a pass over the sheet with a title, and may yield empty cells and rows."""

    def filled(title: str) -> Iterator[Row]:
        for number, cells in rows_of(title):
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield number, cells

    if sheet is None:
        title = _find_sheet({title: take_head(filled(title)) for title in titles}, [*names, *keys])
    else:
        title = _named_sheet(str(sheet).strip(), titles)
    try:
        head = take_head(filled(title))
        # Worksheets do not store the empty cells at the end of a row, so no row is ragged.
        columns = range(max((len(cells) for _, cells in head), default=0))
        layout = find_layout([(row, pick(cells, columns)) for row, cells in head], names, keys, missing)

        def source() -> Iterator[Row]:
            return ((row, pick(cells, columns)) for row, cells in filled(title))

        return read_grid(source, layout, missing, decimal)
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
