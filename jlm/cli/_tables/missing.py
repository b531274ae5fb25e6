"""What the user has said of missing values: whether they may occur, and which codes stand for them."""

import math
import re
import shlex
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from .columns import Key, quote

_LONGEST_CODE = 20  # that a refusal suggests
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?!\d{3}$)")  # In -9,999 it may set off the thousands.


class Missing:
    """A code matches a cell with just that text. One that is a number, such as -999, also matches its value."""

    def __init__(self, allowed: bool, codes: Iterable[str] = ()) -> None:
        self.allowed, self.codes = allowed, frozenset(code.strip() for code in codes)
        self._numbers: list[float] = []
        for code in self.codes:
            with suppress(ValueError):
                self._numbers.append(float(_DECIMAL_COMMA.sub(".", code)))

    def is_code(self, cell: str) -> bool:
        return cell.strip() in self.codes

    def among(self, values: np.ndarray) -> NDArray[np.bool_]:
        """Which of the numbers are codes, at their own precision: -99.9 in a float32 is not the float64's -99.9."""
        with np.errstate(over="ignore"):
            return np.isin(values, np.array(self._numbers, values.dtype if values.dtype.kind in "fc" else float))

    def blanked(self, key: Key) -> Key:
        """With None for the codes, also as single precision rounds them, unless that could be another integer key."""
        inexact = [number for number in self._numbers if not number.is_integer() or abs(number) > 2**64]
        with np.errstate(over="ignore"):
            numbers = *self._numbers, *np.array(inexact, np.float32).tolist()
        codes = self.codes.union(number for number in numbers if not math.isnan(number))
        return np.array([None if entry in codes else entry for entry in key], object) if codes else key


def code_remedy(cell: str) -> str:
    """The end of the refusal of a cell, if it may be a code. One with a digit, such as <0.5 or 3 kg, has a value."""
    if len(cell) > _LONGEST_CODE or not cell.isprintable() or any(map(str.isdigit, cell)):
        return ""
    return f"; if {quote(cell)} marks a missing value, pass --missing-code={shlex.quote(cell)} --missing marginalize"
