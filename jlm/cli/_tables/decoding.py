"""Choose the encoding of a text file."""

import codecs
import re
from collections.abc import Sequence

from .columns import TableError, fold, require

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
# None of these uses a digit, sign, comma, semicolon, quote or tab as the second byte of a letter,
# so a wrong guess can garble text but cannot change a number.
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("gbk", "cp932", "cp949", "cp950", "mac_roman"),
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
# Exports leave the odd NUL in a text table; in random bytes one in twelve is a control character.
_MAX_CONTROL_SHARE = 0.05
_GUESS_BYTES = 2**15


def choose_encoding(start: bytes, names: Sequence[str], given: str | None) -> str:
    """Return the codec for a file that begins with `start`. A byte-order mark outranks `given`."""
    if given is not None:
        try:
            "x".encode(given)
        except (LookupError, ValueError):
            raise TableError(f"--encoding {given!r} is unknown; try utf-8, utf-16 or cp1252") from None
    for marks, encoding in _MARKS.items():
        if start.startswith(marks):
            return encoding
    if given is not None:
        return given

    # Digits in UTF-16 have a zero in every second byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return _guess_code_page(start[:_GUESS_BYTES], names)
    return "utf-8"


def _guess_code_page(start: bytes, names: Sequence[str]) -> str:
    """Prefer the code page that spells the requested names: statistics alone fail on a few letters."""
    if len(_CONTROL.findall(start.decode("latin-1"))) > _MAX_CONTROL_SHARE * len(start):
        raise TableError("the file is not a table; save it as CSV, xlsx, Parquet, npz or mat, or pass --encoding")
    guesses = require("charset_normalizer").from_bytes(start, cp_isolation=_CODE_PAGES)

    def n_spelled(encoding: str) -> int:
        text = fold(start.decode(encoding, "replace"))
        return sum(fold(name) in text for name in names)

    # UTF-8 stays in the running because its file may have only a stray byte.
    return max([*(guess.encoding for guess in guesses), *_CODE_PAGES, "utf-8"], key=n_spelled)
