"""Tables as aligned text, HTML and CSV. Text from users stays text in each."""

import csv
import html
import os
import re
import secrets
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from jlm._latex import tabular

PathLike = str | os.PathLike[str]

_FORMULA_SIGNS = ("=", "+", "-", "@")
_WRITE_ROWS = 50_000
_DISPLAY_ROWS = 60  # a longer table is displayed by its ends
_END_ROWS = 10
_NO_MATH = "tex2jax_ignore mathjax_ignore"  # the classes that MathJax 2 and 3 pass over


class Table(dict[str, np.ndarray]):
    """Columns by name. `pandas.DataFrame(table)` takes it, and it prints as aligned text.

    A notebook displays it as a table, and a long one by its first and last rows.
    """

    def __str__(self) -> str:
        return align([list(self), *zip(*self.values(), strict=True)]) if self else ""

    def to_csv(self, path: PathLike) -> None:
        """Write every row. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        write_csv(path, self)

    def to_latex(self, path: PathLike | None = None, *, columns: Sequence[str] | None = None, digits: int = 3) -> str:
        """A `tabular` of all or some `columns`, with text escaped and numbers to so many significant `digits`.

        It is written to `path` too, if that is given.
        """
        names = list(self if columns is None else [columns] if isinstance(columns, str) else columns)
        for name in (name for name in names if name not in self):
            raise ValueError(f"The table has no column {name!r}. Choose from {list(self)}.")
        if isinstance(digits, bool) or not isinstance(digits, int) or digits < 1:
            raise ValueError(f"digits must be an integer of at least 1, got {digits!r}.")
        text = tabular({name: self[name] for name in names}, digits)
        if path is not None:
            with replacing(path) as file:
                file.write(text)
        return text

    def _excerpt(self) -> tuple[list[Sequence[Any]], str]:
        """The rows to display, and a note if they are not all."""
        if not self:
            return [], "An empty table."
        n_rows = max(map(len, self.values()))

        def rows(part: slice) -> list[Sequence[Any]]:
            return list(zip(*(column[part] for column in self.values()), strict=True))

        if n_rows <= _DISPLAY_ROWS:
            return rows(slice(None)), ""
        ends = [*rows(slice(_END_ROWS)), ["…"] * len(self), *rows(slice(n_rows - _END_ROWS, None))]
        return ends, f"The first and last {_END_ROWS} of {n_rows:,} rows. print() shows them all."

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        rows, note = self._excerpt()
        printer.text(f"{align([list(self), *rows])}\n{note}".rstrip("\n") if self else note)

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Iterable[Any]) -> str:
            return "<tr>" + "".join(f"<{tag}>{_as_html(_cell(cell))}</{tag}>" for cell in cells) + "</tr>"

        rows, note = self._excerpt()
        body = "\n".join(line("td", row) for row in rows)
        table = f"<table>\n<thead>{line('th', self)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
        footer = f"<p>{note}</p>" if note else ""
        return f'<div class="{_NO_MATH}" style="overflow-x: auto">{table}{footer}</div>'


class Report(str):
    """Text whose layout matters. IPython and notebooks display it as `print` would, without quotes."""

    __slots__ = ()

    def _displayed(self) -> str:
        return "\n".join(map(printable, self.split("\n")))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self._displayed())

    def _repr_html_(self) -> str:
        # Notebooks wrap preformatted text, which would break its columns.
        return f'<pre class="{_NO_MATH}" style="white-space: pre; overflow-x: auto">{_as_html(self._displayed())}</pre>'


def _as_html(text: str) -> str:
    """Escaped. Not every viewer heeds `_NO_MATH`, but none reads TeX across elements, so its signs get their own."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def _cell(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float | complex) else printable(str(value))


def printable(text: str) -> str:
    """Line breaks and terminal control codes, spelled out."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)


def align(rows: Sequence[Sequence[Any]], indent: str = "") -> str:
    """The first column flush left, the others flush right."""
    cells = [[_cell(value) for value in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        indent + "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in cells
    )


def _stream(path: PathLike) -> PathLike | int | None:
    """What to open if `path` must be written through: a pipe, a device, or the file behind /dev/stdout."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return path
    for descriptor in (1, 2):
        with suppress(OSError):  # It may be closed.
            if status.st_ino and os.path.samestat(status, os.fstat(descriptor)):
                return os.dup(descriptor)
    return None


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[str]]:
    """A text file that takes the place of `path` only once it is whole. A pipe or a device is written through."""
    if (stream := _stream(path)) is not None:
        with open(stream, "w", encoding="utf-8", newline="") as file:
            yield file
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    # Not from tempfile, whose files and folders are private: the result would stay so.
    draft = target.with_name(f".jlm-{secrets.token_hex(8)}")
    mode = stat.S_IMODE(target.stat().st_mode) if target.is_file() else 0o666
    try:
        with open(draft, "x", encoding="utf-8", newline="", opener=partial(os.open, mode=mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(mode)  # The umask may have taken bits away.
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_SIGNS) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell


def write_csv(path: PathLike, columns: Mapping[str, np.ndarray]) -> None:
    with replacing(path) as file:
        # All text is quoted, so that a spreadsheet that splits on semicolons finds no cell inside it.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_inert, columns))
        for start in range(0, len(next(iter(columns.values()))), _WRITE_ROWS):
            runs = [column[start : start + _WRITE_ROWS] for column in columns.values()]
            cells = (run.tolist() if run.dtype.kind in "biuf" else map(_inert, run.tolist()) for run in runs)
            writer.writerows(zip(*cells, strict=True))
