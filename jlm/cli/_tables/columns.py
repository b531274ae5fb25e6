"""What all formats share: the result, the matching of names, the size limit and the wording of errors."""

import importlib
import re
import subprocess
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Twice the size of ten million rows of four numbers written at full precision.
MAX_BYTES = 2 * 10**9
MISSING_REMEDY = "fill it in, or pass --missing marginalize"

Key: TypeAlias = NDArray[np.object_]

# Gaps between digits stay, as do signs and points beside one: x1_1 is not x11, and x-1 is not x1.
_WORD_GAP = re.compile(r"(?<!\d) | (?!\d)|(?<=[^\W\d])[.-](?=[^\W\d])")


@dataclass(frozen=True, eq=False)
class Columns:
    """Numeric columns and keys, in the order requested."""

    values: NDArray[Any]
    """(N, sum(widths)) floats, or complex numbers if any column is; NaN marks a missing value."""
    names: tuple[str, ...]
    """The file's spelling of each column; a matrix `X` gives `X[0]`, `X[1]`, ..."""
    rows: NDArray[np.int64]
    """(N,) the 1-based line or row of each sample in the file."""
    widths: tuple[int, ...]
    """The number of columns that each requested name gave."""
    keys: list[Key]
    """(N,) each: floats, or strings if any cell is text; None marks an empty cell."""
    are_complex: tuple[int, ...] = ()
    """The places, among the requested names, of those that hold complex numbers."""


class TableError(ValueError):
    """A fault that the user can mend. The message gives cause and remedy; `read_columns` adds the path."""


def fold(name: str) -> str:
    """Reduce a name to what remains when case, spacing and Unicode form are set aside."""
    words = unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()
    return _WORD_GAP.sub("", " ".join(words))


def locate(names: Sequence[str], available: Sequence[str], kind: str = "column") -> list[int]:
    """Find the index of each name. An exact spelling wins over one that differs in case or spacing."""
    owners: dict[int, str] = {}
    indices = []
    for name in names:
        found = [i for i, other in enumerate(available) if other == name]
        found = found or [i for i, other in enumerate(available) if fold(other) == fold(name)]
        if not found:
            raise TableError(f"there is no {kind} {name!r}; choose from {listing(available)}")
        if len(found) > 1:
            places = " and ".join(f"{i + 1} ({available[i]!r})" for i in found[:2])
            raise TableError(f"{name!r} is duplicated, as {kind}s {places}; rename one of them")
        if (owner := owners.setdefault(found[0], name)) != name:
            raise TableError(f"{owner!r} and {name!r} are the same {kind}; choose from {listing(available)}")
        indices.append(found[0])
    return indices


def quote(text: str, limit: int = 40) -> str:
    """Show text from a file on one short line, with control characters escaped."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listing(names: Sequence[str], limit: int = 30) -> str:
    shown = [quote(name) for name in names if name]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit} more" if len(shown) > limit else "")


def check_size(n_bytes: int, what: str) -> None:
    if n_bytes > MAX_BYTES:
        raise TableError(
            f"{what} would take {n_bytes / 1e9:.3g} GB, over the limit of {MAX_BYTES / 1e9:g} GB; "
            "save fewer rows or columns"
        )


def require(module: str) -> ModuleType:
    """Import an optional library."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise TableError(
            f"reading this file needs {module}; install the cli extra: pip install 'jlm-toolkit[cli]'"
        ) from error


@contextmanager
def parsing(kind: str, remedy: str = "save or copy it again") -> Iterator[None]:
    """Report a library's failure as a damaged file: binary parsers raise nearly every type of exception."""
    try:
        yield
    except (TableError, MemoryError):
        raise
    except BaseException as error:
        # A panic in a library that is written in Rust is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        detail = quote(str(error) or type(error).__name__, 80)
        raise TableError(f"the file is damaged or is not {kind} ({detail}); {remedy}") from error


def rehearse(script: str, arguments: Sequence[str | Path], remedy: str) -> None:
    """Let another process try first what a damaged file can turn into a crash."""
    trial = subprocess.run([sys.executable, "-P", "-c", script, *arguments], capture_output=True)
    # Status 1 is an ordinary exception, which the real attempt raises again with its message.
    if trial.returncode not in (0, 1) or b"PanicException" in trial.stderr:
        raise TableError(f"the file is damaged; {remedy}")
