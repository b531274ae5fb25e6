"""Tables for LaTeX, with text that stays text. They need no package."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[*`"}  # The first two would be read as options of the line break before them.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def _number(value: float, digits: int, sign: str = "") -> str:
    if math.isinf(value):
        return ("-" if value < 0 else sign) + r"\infty"
    mantissa, _, exponent = f"{value:{sign}.{digits}g}".partition("e")
    return mantissa + (rf"\times 10^{{{int(exponent)}}}" if exponent else "")


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, Real | complex):
        return "".join(sign if sign.isprintable() else " " for sign in str(value)).translate(_ESCAPES)
    if value != value:
        return "--"
    if isinstance(value, complex):
        return f"${_number(value.real, digits)} {_number(value.imag, digits, '+')}\\,j$"
    return f"${value if isinstance(value, Integral) else _number(float(value), digits)}$"


def tabular(columns: Mapping[str, np.ndarray], digits: int) -> str:
    sides = "".join("r" if np.asarray(own).dtype.kind in "iufc" else "l" for own in columns.values())
    rows = [list(map(str, columns)), *zip(*(np.asarray(own).tolist() for own in columns.values()), strict=True)]
    head, *body = (" & ".join(_cell(value, digits) for value in row) + r" \\" for row in rows)
    return "\n".join(
        [rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
    )
