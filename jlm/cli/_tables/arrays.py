"""What the formats of typed arrays share. A vector is one column, and a matrix is several."""

import math
from collections.abc import Iterable, Sequence
from itertools import filterfalse

import numpy as np

from .cells import convert, exact_text, is_ambiguous, is_number, is_value, proven_mark
from .columns import MISSING_REMEDY, Columns, TableError, check_size, locate, quote
from .keys import key_from_array
from .missing import Missing, code_remedy

NUMBER_KINDS = "biuf"
VALUE_KINDS = NUMBER_KINDS + "c"  # keys cannot be complex
TEXT_KINDS = "US"


def select(names: Sequence[str], available: Sequence[str]) -> list[str]:
    if not available:
        raise TableError("the file holds no arrays; save it again")
    return [available[i] for i in locate(names, available, "array")]


def select_columns(names: Sequence[str], available: Sequence[str]) -> list[int]:
    """Indices by name, or by 1-based number if none of the numbers is also a name."""
    numbered = {str(number + 1): number for number in range(len(available))}
    if all(name in numbered and name not in available for name in names):
        return [numbered[name] for name in names]
    return locate(names, available)


def check_shapes(shapes: Iterable[Sequence[int]]) -> None:
    check_size(8 * sum(map(math.prod, shapes)), "the requested arrays")


def wrong_type(name: str, kind: str, is_key: bool = False) -> TableError:
    wanted = "a vector of text or real numbers" if is_key else "a full array of real numbers"
    return TableError(f"array {name!r} holds {kind} data; save it as {wanted}")


def _from_text(name: str, matrix: np.ndarray, missing: Missing) -> np.ndarray:
    """One code such as *** makes a program store a whole column as text. Text is read for that reason only."""
    cells = [exact_text(cell.decode(errors="replace") if isinstance(cell, bytes) else cell) for cell in matrix.flat]
    distinct = [cell for cell in dict.fromkeys(cells) if not missing.is_code(cell)]
    if not missing.codes:
        odd = next(filterfalse(is_value, distinct), None) if any(map(is_number, distinct)) else None
        hint = "" if odd is None else code_remedy(odd.strip())
        raise TableError(f"array {name!r} holds text; save it as real numbers{hint}")
    mark = next(filter(None, map(proven_mark, distinct)), None)
    values = convert(cells, range(1, len(matrix) + 1), [name] * matrix.shape[1], mark or ".", missing)
    if mark is None and (cell := next(filter(is_ambiguous, distinct), None)):
        raise TableError(
            f"column {name!r}: the text {quote(cell)} is ambiguous, as its mark may set off decimals or thousands; "
            "save the column as numbers"
        )
    return values.reshape(matrix.shape)


def _as_matrix(name: str, array: np.ndarray, missing: Missing) -> np.ndarray:
    """With NaN for the codes of missing values."""
    if array.dtype.kind not in VALUE_KINDS + TEXT_KINDS + "O":
        raise wrong_type(name, array.dtype.name)
    if array.ndim not in (1, 2) or not array.size:
        raise TableError(f"array {name!r} has shape {array.shape}; save a vector or a matrix with values")
    matrix = array.reshape(-1, 1) if array.ndim == 1 or len(array) == 1 else array
    if matrix.dtype.kind not in VALUE_KINDS:
        return _from_text(name, matrix, missing)
    return np.where(missing.among(matrix), np.nan, matrix) if missing.codes else matrix


def stack(names: Sequence[str], arrays: Sequence[np.ndarray], n_numeric: int, missing: Missing) -> Columns:
    """The first `n_numeric` arrays give the values, and the others the keys."""
    matrices = [_as_matrix(name, array, missing) for name, array in zip(names[:n_numeric], arrays, strict=False)]
    for name, key in zip(names[n_numeric:], arrays[n_numeric:], strict=True):
        if key.dtype.kind == "c":
            raise wrong_type(name, "complex", is_key=True)
    are_complex = tuple(i for i, matrix in enumerate(matrices) if matrix.dtype.kind == "c")
    keys = list(map(missing.blanked, map(key_from_array, names[n_numeric:], arrays[n_numeric:])))
    lengths = [*map(len, matrices), *map(len, keys)]
    if len(set(lengths)) > 1:
        shown = ", ".join(f"{name!r} has {length}" for name, length in zip(names, lengths, strict=True))
        raise TableError(f"the arrays differ in rows ({shown}); save each with one row per sample")
    widths = tuple(matrix.shape[1] for matrix in matrices)
    labels = tuple(
        name if width == 1 else f"{name}[{j}]" for name, width in zip(names, widths, strict=False) for j in range(width)
    )
    # A long double that overflows is reported below, as an infinity.
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.concatenate(matrices, axis=1, dtype=complex if are_complex else float)
    faulty = np.isinf(values) if missing.allowed else ~np.isfinite(values)
    if faulty.any():
        row, column = divmod(int(faulty.argmax()), len(labels))
        is_missing = np.isnan(values[row, column])
        problem = f"missing; {MISSING_REMEDY}" if is_missing else "infinite; correct it or delete the row"
        raise TableError(f"row {row + 1}, column {labels[column]!r}: the value is {problem}")
    return Columns(values, labels, np.arange(1, len(values) + 1, dtype=np.int64), widths, keys, are_complex)
