"""CSV, TSV and whitespace tables, plain or gzipped."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from .cells import is_number, is_value
from .columns import Columns, TableError
from .decoding import choose_encoding
from .grid import read_grid
from .layout import Row, count_found, find_layout, pick, take_head
from .lines import open_text, read_lines, read_start, refuse_other_text
from .missing import Missing

# In order of preference. A space stands for any run of spaces and tabs.
_DELIMITERS = "\t;,| "
_NAMED_DELIMITERS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
}
_SEP_LINE = re.compile(r'"?sep=([^\w\r\n"])"?[\r\n]', re.IGNORECASE)


def read_text(
    path: Path,
    names: Sequence[str],
    keys: Sequence[str],
    missing: Missing,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Columns:
    start = read_start(path)
    codec = choose_encoding(start, [*names, *keys], encoding)
    try:
        with ExitStack() as files:
            text = start.decode(codec, "replace")
            refuse_other_text(path, codec, text)
            separator = (
                _find_delimiter(text, names, keys, missing) if delimiter is None else _given_delimiter(delimiter)
            )

            def source() -> Iterator[Row]:
                return _split(read_lines(files.enter_context(open_text(path, codec))), separator)

            layout = find_layout(take_head(source()), names, keys, missing)
            return read_grid(source, layout, missing, decimal, separator)
    except UnicodeError as error:
        raise TableError(f"the file is not in {codec}; pass another --encoding") from error


def _given_delimiter(delimiter: str) -> str:
    separator = _NAMED_DELIMITERS.get(delimiter.lower(), delimiter)
    if len(separator) != 1 or separator.isalnum() or separator in '"\r\n.+-':
        raise TableError(f"--delimiter must be tab, space or one sign such as ';', got {delimiter!r}")
    return separator


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip()):
                if reader.line_num > number and any(_holds_rows(cell, delimiter) for cell in cells):
                    raise TableError(f"row {number} opens a quote that swallows later rows; close or delete it")
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise TableError(
            f"row {number} has a cell of over {csv.field_size_limit()} characters; "
            "look for an unclosed quote, or pass --delimiter"
        ) from error


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Tell rows caught behind a stray quote from a note that runs over several lines."""
    lines = [line.split(delimiter) for line in cell.split("\n")]
    return len(lines) > 1 and any(len(parts) > 1 and any(map(is_number, parts)) for parts in lines)


class _Trial(NamedTuple):
    """The outcome of splitting the first rows at one delimiter."""

    delimiter: str
    n_found: int = 0
    share_sound: float = 0.0
    width: int = 0
    picked: Sequence[tuple[int, list[str]]] = ()


def _try_delimiter(text: str, delimiter: str, names: Sequence[str], keys: Sequence[str], missing: Missing) -> _Trial:
    head: list[Row] = []
    try:
        head = take_head(_split(io.StringIO(text, newline=None), delimiter))
    except TableError:
        # Judge the delimiter without the quotes; the real pass reports the faulty one.
        if '"' in text:
            return _try_delimiter(text.replace('"', ""), delimiter, names, keys, missing)
    n_found = count_found(head, [*names, *keys])
    try:
        layout = find_layout(head, names, keys, missing)
    except TableError:
        return _Trial(delimiter, n_found, width=min((len(cells) for _, cells in head[-2:]), default=0))
    picked = [(row, pick(cells, layout.indices)) for row, cells in layout.sample if len(cells) == layout.width]
    n_sound = sum(all(map(is_value, cells)) for _, cells in picked)
    return _Trial(delimiter, n_found, n_sound / len(layout.sample), layout.width, picked)


def _find_delimiter(text: str, names: Sequence[str], keys: Sequence[str], missing: Missing) -> str:
    """Choose the delimiter that yields the requested columns with numbers in them."""
    if declared := _SEP_LINE.match(text):
        return declared[1]
    trials = [_try_delimiter(text, delimiter, names, keys, missing) for delimiter in _DELIMITERS]
    best = max(trials, key=lambda trial: (trial.n_found, trial.share_sound, trial.width > 1))
    # Commas and spaces also occur inside numbers; tabs and semicolons do not.
    if best.share_sound and best.delimiter not in "\t;":
        for rival in trials:
            if rival.share_sound == best.share_sound and rival.picked != best.picked:
                row = next((a[0] for a, b in zip(best.picked, rival.picked, strict=False) if a != b), 1)
                raise TableError(
                    f"row {row} splits into columns in two ways; "
                    f"pass --delimiter {best.delimiter!r} or --delimiter {rival.delimiter!r}"
                )
    return best.delimiter
