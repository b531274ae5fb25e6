"""NumPy archives and MATLAB files, where a vector is one column and a matrix is several."""

import math
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .columns import MISSING_REMEDY, Columns, TableError, check_size, locate, parsing

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")
_TRIAL_LOAD = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1], variable_names=sys.argv[2:])"


def read_npz(path: Path, names: Sequence[str], allow_missing: bool) -> Columns:
    npy = np.lib.format
    with parsing("an npz file"), zipfile.ZipFile(path) as archive:
        found = _select(names, [member.removesuffix(".npy") for member in archive.namelist()])
        shapes, arrays = [], []
        for name in found:
            with archive.open(f"{name}.npy") as file:
                is_v1 = npy.read_magic(file) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if is_v1 else npy.read_array_header_2_0)(file)
                if dtype.kind not in "biuf":
                    raise _not_numeric(name, dtype.name)
                shapes.append(shape)
                _check_shapes(shapes)
                file.seek(0)
                arrays.append(npy.read_array(file, allow_pickle=False))
    return _stack(found, arrays, allow_missing)


def read_mat(path: Path, names: Sequence[str], allow_missing: bool) -> Columns:
    from scipy.io import loadmat, whosmat

    remedy = "save plain numeric arrays with save(..., '-v7')"
    with path.open("rb") as file, parsing("a MATLAB file of arrays", remedy):
        contents = {name: (shape, kind) for name, shape, kind in whosmat(file)}
        found = _select(names, list(contents))
        for name in found:
            if not (kind := contents[name][1]).startswith(_MATLAB_NUMBERS):
                raise _not_numeric(name, kind)
        _check_shapes([contents[name][0] for name in found])
        # A damaged type tag crashes the interpreter inside loadmat, so another process tries first.
        trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL_LOAD, path, *found], capture_output=True)
        # Status 1 is an ordinary exception, which the load below raises again with its message.
        if trial.returncode not in (0, 1):
            raise TableError(f"the file is damaged; {remedy}")
        variables = loadmat(file, variable_names=found)
        arrays = [np.asarray(variables[name]) for name in found]
    return _stack(found, arrays, allow_missing)


def _select(names: Sequence[str], available: list[str]) -> list[str]:
    if not available:
        raise TableError("the file holds no arrays; save it again")
    return [available[i] for i in locate(names, available, "array")]


def _check_shapes(shapes: Sequence[tuple[int, ...]]) -> None:
    check_size(8 * sum(map(math.prod, shapes)), "the requested arrays")


def _not_numeric(name: str, kind: str) -> TableError:
    return TableError(f"array {name!r} holds {kind} data; save it as a full array of real numbers")


def _as_matrix(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise _not_numeric(name, array.dtype.name)
    if array.ndim not in (1, 2) or not array.size:
        raise TableError(f"array {name!r} has shape {array.shape}; save a vector or a matrix with values")
    return array.reshape(-1, 1) if array.ndim == 1 or len(array) == 1 else array


def _stack(names: Sequence[str], arrays: Sequence[np.ndarray], allow_missing: bool) -> Columns:
    matrices = list(map(_as_matrix, names, arrays))
    if len(set(map(len, matrices))) > 1:
        lengths = ", ".join(f"{name!r} has {len(m)}" for name, m in zip(names, matrices, strict=True))
        raise TableError(f"the arrays differ in rows ({lengths}); save each with one row per sample")
    widths = tuple(matrix.shape[1] for matrix in matrices)
    labels = tuple(
        name if width == 1 else f"{name}[{j}]" for name, width in zip(names, widths, strict=True) for j in range(width)
    )
    # A long double that overflows is reported below, as an infinity.
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.concatenate(matrices, axis=1, dtype=np.float64)
    faulty = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if faulty.any():
        row, column = divmod(int(faulty.argmax()), len(labels))
        is_missing = np.isnan(values[row, column])
        problem = f"missing; {MISSING_REMEDY}" if is_missing else "infinite; correct it or delete the row"
        raise TableError(f"row {row + 1}, column {labels[column]!r}: the value is {problem}")
    return Columns(values, labels, np.arange(1, len(values) + 1, dtype=np.int64), widths)
