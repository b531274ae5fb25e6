"""Tables as aligned text and as CSV. Text from users stays text in both."""

import csv
import os
import secrets
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]

_FORMULA_SIGNS = ("=", "+", "-", "@")
_WRITE_ROWS = 50_000


class Table(dict[str, np.ndarray]):
    """Columns by name. `pandas.DataFrame(table)` takes it, and it prints as aligned text."""

    def __str__(self) -> str:
        return align([list(self), *zip(*self.values(), strict=True)])

    def to_csv(self, path: PathLike) -> None:
        write_csv(path, self)


def printable(text: str) -> str:
    """Line breaks and terminal control codes, spelled out."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)


def align(rows: Sequence[Sequence[Any]], indent: str = "") -> str:
    """The first column flush left, the others flush right."""
    cells = [[f"{cell:.6g}" if isinstance(cell, float) else printable(str(cell)) for cell in row] for row in rows]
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
