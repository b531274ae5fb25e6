"""What the formats of typed arrays share. A vector is one column, and a matrix is several."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .columns import MISSING_REMEDY, Columns, TableError, check_size, locate
from .keys import key_from_array

NUMBER_KINDS = "biuf"
VALUE_KINDS = NUMBER_KINDS + "c"  # keys cannot be complex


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


def _as_matrix(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in VALUE_KINDS:
        raise wrong_type(name, array.dtype.name)
    if array.ndim not in (1, 2) or not array.size:
        raise TableError(f"array {name!r} has shape {array.shape}; save a vector or a matrix with values")
    return array.reshape(-1, 1) if array.ndim == 1 or len(array) == 1 else array


def stack(names: Sequence[str], arrays: Sequence[np.ndarray], n_numeric: int, allow_missing: bool) -> Columns:
    """The first `n_numeric` arrays give the values, and the others the keys."""
    matrices = list(map(_as_matrix, names[:n_numeric], arrays))
    for name, key in zip(names[n_numeric:], arrays[n_numeric:], strict=True):
        if key.dtype.kind == "c":
            raise wrong_type(name, "complex", is_key=True)
    are_complex = tuple(i for i, matrix in enumerate(matrices) if matrix.dtype.kind == "c")
    keys = list(map(key_from_array, names[n_numeric:], arrays[n_numeric:]))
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
    faulty = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if faulty.any():
        row, column = divmod(int(faulty.argmax()), len(labels))
        is_missing = np.isnan(values[row, column])
        problem = f"missing; {MISSING_REMEDY}" if is_missing else "infinite; correct it or delete the row"
        raise TableError(f"row {row + 1}, column {labels[column]!r}: the value is {problem}")
    return Columns(values, labels, np.arange(1, len(values) + 1, dtype=np.int64), widths, keys, are_complex)
