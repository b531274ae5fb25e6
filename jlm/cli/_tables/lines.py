"""The lines of a text file, plain or gzipped, within limits that spare reading a file that is no table."""

import gzip
import io
import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

from .columns import TableError, check_size, parsing

GZIP_SIGNATURE = b"\x1f\x8b"
# Half a million numbers at full precision fit in a line.
MAX_LINE = 2**24
# Tables shrink about 3 to 30 times, and gzip's utmost is about 1,000. A small file does no harm at any ratio.
MAX_EXPANSION, ANY_EXPANSION_BYTES = 200, 10**7
_START_BYTES = 2**20
_SPACE = re.compile(r"\s*")
_LONGEST_JSON_TOKEN = 32  # apart from strings


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        is_packed = file.read(2) == GZIP_SIGNATURE
    return gzip.open(path) if is_packed else path.open("rb")


def read_start(path: Path) -> bytes:
    """The first megabyte. A gzip file is first unpacked to its end, since the size that it declares may be false."""
    with _open(path) as file:
        if not isinstance(file, gzip.GzipFile):
            return file.read(_START_BYTES)
        with parsing("a gzip file"):
            start, allowed = file.read(_START_BYTES), max(ANY_EXPANSION_BYTES, MAX_EXPANSION * path.stat().st_size)
            if start[257:263] in (b"ustar\0", b"ustar ") or start.startswith(
                (b"PK\x03\x04", b"\x93NUMPY", b"MATLAB 5")
            ):
                raise TableError("the gzip file holds an archive or binary file, and not text; unpack it first")
            while True:
                check_size(file.tell(), "the unpacked file")
                if file.tell() > allowed:
                    raise TableError(
                        f"the file unpacks to over {MAX_EXPANSION} times its size; if it is a table, unpack it first"
                    )
                if not file.read(_START_BYTES):
                    return start


def open_text(path: Path, codec: str) -> IO[str]:
    # A byte that cannot be decoded is harmless in other columns and reported in the requested ones.
    return io.TextIOWrapper(_open(path), encoding=codec, errors="replace")


def read_lines(file: IO[str]) -> Iterator[str]:
    number = 0
    while line := file.readline(MAX_LINE + 1):
        number += 1
        if len(line) > MAX_LINE:
            raise TableError(f"row {number} has over {MAX_LINE:,} characters; save a table with one line per sample")
        yield line


def refuse_other_text(path: Path, codec: str, start: str) -> None:
    """Refuse JSON and a single long line, which are slow to try at every delimiter."""
    if _is_json(start):
        raise TableError("the file is JSON, not a table; export the table as CSV or Parquet")
    with open_text(path, codec) as file:
        first = list(islice(read_lines(file), 2))
    if len(first) == 1 and len(first[0]) > _START_BYTES:
        raise TableError("the file is one long line; save a table with one line per sample")


def _is_json(start: str) -> bool:
    """Whether it is all arrays and objects, the last perhaps cut off. A table may begin with a bracket too."""
    text, decoder = start.strip(), json.JSONDecoder()
    at = 0
    while text.startswith(("{", "["), at):
        try:
            end = decoder.raw_decode(text, at)[1]
        except json.JSONDecodeError as error:
            ran_out = error.msg.startswith("Unterminated") or error.pos > len(text) - _LONGEST_JSON_TOKEN
            return ran_out and len(start) >= _START_BYTES // 5  # Only then was it cut off, in any encoding.
        except (RecursionError, ValueError):
            return False
        at = space.end() if (space := _SPACE.match(text, end)) else end
    return 0 < at == len(text)
