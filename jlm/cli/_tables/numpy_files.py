"""NumPy's .npy and .npz files. Their headers are checked before anything is allocated."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from .arrays import NUMBER_KINDS, TEXT_KINDS, VALUE_KINDS, check_shapes, select, select_columns, stack, wrong_type
from .columns import Columns, TableError, check_size, parsing
from .missing import Missing

_KEY_KINDS = NUMBER_KINDS + TEXT_KINDS + "M"


def read_npz(path: Path, names: Sequence[str], keys: Sequence[str], missing: Missing) -> Columns:
    with parsing("an npz file"), zipfile.ZipFile(path) as archive:
        found = select([*names, *keys], [member.removesuffix(".npy") for member in archive.namelist()])
        shapes, arrays = [], []
        for i, name in enumerate(found):
            with archive.open(f"{name}.npy") as file:
                shape, dtype = _header(file)
                _check_type(name, dtype, is_key=i >= len(names))
                shapes.append((*shape, math.ceil(dtype.itemsize / 8)))
                check_shapes(shapes)
                file.seek(0)
                arrays.append(npy.read_array(file, allow_pickle=False))
    return stack(found, arrays, len(names), missing)


def read_npy(path: Path, names: Sequence[str], keys: Sequence[str], missing: Missing) -> Columns:
    requested = [*names, *keys]
    with parsing("an npy file"), path.open("rb") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise TableError(
                "the array holds Python objects, which are never unpickled; save numbers with astype(float), "
                "or each column under its name with numpy.savez, and text with astype(str)"
            )
        if not math.prod(shape) or len(shape) not in ((1,) if dtype.names else (1, 2)):
            raise TableError(f"the array has shape {shape}; save a vector or a matrix with values")
        check_size(math.prod(shape) * dtype.itemsize, "the array")
        file.seek(0)
        array = npy.read_array(file, allow_pickle=False)
    if fields := array.dtype.names:
        found = [fields[i] for i in select_columns(requested, fields)]
        arrays = [array[name] for name in found]
    else:
        matrix = array.reshape(len(array), -1)
        for name in requested:
            if not (name.isdecimal() and len(name) < 10 and 1 <= int(name) <= matrix.shape[1]):
                raise TableError(
                    f"there is no column {name!r} and no header; choose by number, from 1 to {matrix.shape[1]}"
                )
        found, arrays = requested, [matrix[:, int(name) - 1] for name in requested]
        if dtype.kind == "c":  # Labels and weights have the matrix's type too.
            arrays = [column if column.imag.any() else column.real for column in arrays]
    for i, (name, column) in enumerate(zip(found, arrays, strict=True)):
        _check_type(name, column.dtype, is_key=i >= len(names))
    check_shapes(column.shape for column in arrays)
    return stack(found, arrays, len(names), missing)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The names of fields may be garbled: NumPy has no public reader for a header of version 3, which is UTF-8."""
    is_v1 = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_v1 else npy.read_array_header_2_0)(file)
    return shape, dtype


def _check_type(name: str, dtype: np.dtype, is_key: bool) -> None:
    if is_key and dtype.hasobject:
        raise TableError(f"array {name!r} holds Python objects, which are never unpickled; save it with astype(str)")
    if dtype.kind not in (_KEY_KINDS if is_key else VALUE_KINDS + TEXT_KINDS):
        raise wrong_type(name, dtype.name, is_key)
