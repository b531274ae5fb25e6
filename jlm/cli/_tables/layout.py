"""Find the header, the requested columns and the start of the data among a table's first rows."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

from .cells import is_missing, is_number, is_value
from .columns import TableError, fold, listing, locate
from .missing import Missing

# The 1-based row number and the cells of a row that is not empty.
Row: TypeAlias = tuple[int, list[str]]

# Room for the long preambles that instruments write above the header.
HEAD_ROWS = 200
_STARTS_AS_NUMBER = re.compile(r"\s*[+-]?(?:[.,]?\d|inf(?:inity)?\s*$)", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    indices: list[int]
    width: int
    """The number of cells in every row of data."""
    n_headed: int
    """The number of cells in the header; any further ones must be empty."""
    sample: list[Row]
    """The first rows of data."""
    keys: list[tuple[str, int]]
    """The name and index of each column that may hold text."""


def take_head(rows: Iterable[Row]) -> list[Row]:
    return list(islice(rows, HEAD_ROWS))


def pick(cells: list[str], indices: Iterable[int]) -> list[str]:
    return [cells[i] if i < len(cells) else "" for i in indices]


def count_found(head: list[Row], names: Sequence[str]) -> int:
    """How many of the requested columns the best row offers, to rank sheets and delimiters."""
    if _by_number(head, names):
        return len(names)
    return max((_count_names(cells, names) for _, cells in head), default=0)


def find_layout(head: list[Row], names: Sequence[str], keys: Sequence[str], missing: Missing) -> Layout:
    if not head:
        raise TableError("the table is empty; export it again")
    titles = set(map(fold, [*names, *keys]))
    # The search knows the usual markers, and takes any other text for a header.
    codes = {code for code in missing.codes if not is_number(code) and fold(code) not in titles}
    head = (
        [(row, ["NA" if cell.strip() in codes else cell for cell in cells]) for row, cells in head] if codes else head
    )
    return (_numbered if _by_number(head, [*names, *keys]) else _named)(head, names, keys)


def _usual_width(rows: list[Row]) -> int:
    """The commonest number of cells, in the rows with numbers if there are any."""
    widths = [len(cells) for _, cells in rows if any(map(is_number, cells))]
    return Counter(widths or [len(cells) for _, cells in rows] or [0]).most_common(1)[0][0]


def _by_number(head: list[Row], names: Sequence[str]) -> bool:
    if not all(name.isdecimal() and len(name) < 10 for name in names):
        return False
    width = _usual_width(head)
    return all(1 <= int(name) <= width for name in names)


def _titles(cells: list[str]) -> list[str]:
    return [cell.strip().strip("\ufeff\u200b") for cell in cells]


def _uncomment(titles: list[str]) -> list[str]:
    """Drop the comment sign that numpy.savetxt and MATLAB scripts put before a header."""
    return [re.sub(r"^[#%]+\s*", "", titles[0]), *titles[1:]]


def _count_names(cells: list[str], names: Sequence[str]) -> int:
    if all(map(is_number, cells)):
        return 0
    titles = _titles(cells)
    folded = {fold(title) for title in titles + _uncomment(titles[:1])}
    return sum(fold(name) in folded for name in names)


def _named(head: list[Row], names: Sequence[str], keys: Sequence[str]) -> Layout:
    requested = [*names, *keys]
    counts = [_count_names(cells, requested) for _, cells in head]
    if not (best := max(counts)):
        raise _no_header(head, names[0])
    # A title may repeat the names, so the header is the last row with them before the numbers begin.
    at = counts.index(best)
    for i in range(at + 1, len(head)):
        if counts[i] == best:
            at = i
        elif _is_data_below(head[at][1], head[i][1], names):
            break
    (header_row, cells), sample = head[at], head[at + 1 :]

    titles = _titles(cells)
    if titles[0] in ("#", "%") and _usual_width(sample) == len(titles) - 1:
        titles = titles[1:]
    elif fold(titles[0]) not in map(fold, requested):
        titles = _uncomment(titles)
    located = locate(requested, titles)
    indices, key_columns = located[: len(names)], [(titles[i], i) for i in located[len(names) :]]
    if not sample:
        raise TableError(f"there is no data below the header in row {header_row}; export the table again")

    first = sample[0][1]
    for row, cells in head[:at]:
        if any(map(is_number, pick(cells, indices))) and _kinds(cells) == _kinds(first):
            raise TableError(
                f"row {row} looks like data but is above the header in row {header_row}; move or delete it"
            )
    # Some programs end the header or the data rows, but not both, with a delimiter.
    surplus = titles[len(first) :] + _titles(first[len(titles) :])
    width = len(titles) if any(surplus) else len(first)
    return Layout(tuple(titles[i] for i in indices), indices, width, len(titles), sample, key_columns)


def _is_data_below(header: list[str], cells: list[str], names: Sequence[str]) -> bool:
    """Whether a row goes on as data would below this header, rather than as `key,value` details do."""
    below = pick(cells, (i for i, title in enumerate(header) if _count_names([title], names)))
    return is_number(cells[0]) or (any(map(is_number, below)) and all(map(is_value, below)))


def _kinds(cells: list[str]) -> list[bool]:
    return [is_number(cell) for cell in cells]


def _numbered(head: list[Row], names: Sequence[str], keys: Sequence[str]) -> Layout:
    width, indices = _usual_width(head), [int(name) - 1 for name in names]
    # Anything that may be data counts as data, so that a mistyped first row is reported and not skipped.
    starts = (i for i, (_, cells) in enumerate(head) if _may_be_data(cells, width, indices))
    if (start := next(starts, None)) is None:
        raise TableError("the table has no rows of numbers; check the file and --delimiter")
    # With no header to end the preamble, a row of another length may as well be ragged data.
    if start and not _is_comment(above := head[start - 1][1]) and any(map(is_number, above)):
        start -= 1
    sample = head[start:]
    if len(sample) > 1 and _may_be_header(sample[0][1], sample[1][1]):
        raise TableError(f"row {sample[0][0]} could be a header or data; head the columns with words and request those")
    return Layout(tuple(names), indices, width, width, sample, [(key, int(key) - 1) for key in keys])


def _is_comment(cells: list[str]) -> bool:
    return cells[0].split()[:1] in (["#"], ["%"])


def _may_be_data(cells: list[str], width: int, indices: list[int]) -> bool:
    if _is_comment(cells):
        return False
    if len(cells) != width:
        return all(map(is_value, cells))
    picked = _titles(pick(cells, indices))
    return any(map(_STARTS_AS_NUMBER.match, cells)) or (any(picked) and all(map(is_missing, picked)))


def _may_be_header(first: list[str], second: list[str]) -> bool:
    """Whether a row is like `t,1,2`, or like the `0,1,2` that pandas writes above unnamed columns."""
    if any(not is_value(a) and is_number(b) for a, b in zip(first, second, strict=False)):
        return True
    labels = [cell for cell in _titles(first) if cell]
    counts_up = len(labels) > 1 and labels == [str(i) for i in range(len(labels))]
    return counts_up and not all(cell.strip().lstrip("-").isdecimal() for cell in second)


def _no_header(head: list[Row], name: str) -> TableError:
    width = _usual_width(head)
    header = None
    for _, cells in head:
        if len(cells) >= width and any(map(is_number, cells)):
            break
        if header is None or _n_filled(cells) >= _n_filled(header):
            header = cells
    if header is None:
        return TableError(f"there is no column {name!r} and no header; choose by number, from 1 to {width}")
    return TableError(f"there is no column {name!r}; choose from {listing(_uncomment(_titles(header)))}")


def _n_filled(cells: list[str]) -> int:
    return sum(not is_missing(cell) for cell in cells)
