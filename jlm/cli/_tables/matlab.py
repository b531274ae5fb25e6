"""MATLAB files: SciPy reads those up to v7, and h5py those of v7.3.

Text is a character matrix or a cell array. Variables that are not requested may be of any class.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jlm._complex import from_parts

from .arrays import NUMBER_KINDS, check_shapes, select, stack, wrong_type
from .columns import Columns, TableError, check_size, fold, parsing, rehearse, require
from .missing import Missing

_NUMBERS = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_TEXTS = {"char", "cell"}
_CONVERSION = "convert it with cellstr, double or table2array"
_REMEDY = "save plain numeric arrays with save(..., '-v7')"
_TRIAL_LOAD = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1], variable_names=sys.argv[2:])"


def read_mat(path: Path, names: Sequence[str], keys: Sequence[str], missing: Missing) -> Columns:
    from scipy.io import loadmat

    requested = [*names, *keys]
    with path.open("rb") as file, parsing("a MATLAB file of arrays", _REMEDY):
        contents, has_objects = _list_variables(file)
        try:
            found = select(requested, list(contents))
        except TableError as error:
            if not has_objects or set(map(fold, requested)) <= set(map(fold, contents)):
                raise
            raise TableError(f"{error}. If it is a string, categorical or table, {_CONVERSION}") from None
        for i, name in enumerate(found):
            _check_class(name, contents[name][1], is_key=i >= len(names))
        check_shapes(contents[name][0] for name in found)
        # A damaged type tag crashes the interpreter inside loadmat.
        rehearse(_TRIAL_LOAD, [path, *found], _REMEDY)
        variables = loadmat(file, variable_names=found)
        arrays = [_unpack(name, np.asarray(variables[name])) for name in found]
    return stack(found, arrays, len(names), missing)


def _list_variables(file: IO[bytes]) -> tuple[dict[str, tuple[tuple[int, ...], str]], bool]:
    """The shape and class of each array, and whether there are also objects, whose names SciPy does not list."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    try:
        listed, has_objects = whosmat(file, chars_as_strings=False), False
    except TypeError:  # One object, such as a string, fails the whole list.
        listed, has_objects = [], False
        for _, variable in varmats_from_mat(file):
            try:
                listed += whosmat(variable, chars_as_strings=False)
            except TypeError:
                has_objects = True
    return {name: (shape, kind) for name, shape, kind in listed if name != "__function_workspace__"}, has_objects


def read_mat73(path: Path, names: Sequence[str], keys: Sequence[str], missing: Missing) -> Columns:
    h5py = require("h5py")
    with parsing("a MATLAB v7.3 file", _REMEDY), h5py.File(path, "r", locking=False) as file:
        # MATLAB's own groups begin with #. It writes no links, which could lead to other files.
        own = [n for n in file if not n.startswith("#") and isinstance(file.get(n, getlink=True), h5py.HardLink)]
        found = select([*names, *keys], own)
        reader = _HdfReader(file)
        for i, name in enumerate(found):
            _check_class(name, _class_of(file[name]), is_key=i >= len(names))
        arrays = [_unpack(name, reader.read(name, file[name])) for name in found]
    return stack(found, arrays, len(names), missing)


def _class_of(node: Any) -> str:
    if "MATLAB_sparse" in node.attrs:
        return "sparse"
    kind = node.attrs.get("MATLAB_class", "unknown")
    return kind.decode("ascii", "replace") if isinstance(kind, bytes) else str(kind)


class _HdfReader:
    """Gives arrays as `loadmat` does, and keeps their total within the size limit."""

    def __init__(self, file: Any) -> None:
        self._file, self._n_bytes = file, 0

    def read(self, name: str, node: Any, in_cell: bool = False) -> np.ndarray:
        kind = _class_of(node)
        if "MATLAB_empty" in node.attrs:  # The data are then its shape.
            return np.empty(0)
        if kind not in _NUMBERS | _TEXTS or (in_cell and kind == "cell"):
            raise _bad_cell(name)
        if node.external or node.is_virtual:
            raise TableError(f"array {name!r} is stored in other files; {_REMEDY}")
        self._n_bytes += max(8, node.dtype.itemsize) * node.size
        check_size(self._n_bytes, "the requested arrays")
        check_shapes([node.chunks or ()])
        array = np.asarray(node[()]).T  # MATLAB stores column by column.
        if kind == "cell":
            cells = (self.read(name, self._file[reference], in_cell=True) for reference in array.flat)
            return np.fromiter(cells, object, array.size).reshape(array.shape)
        if array.dtype.names == ("real", "imag"):
            return from_parts(array["real"], array["imag"])
        if array.dtype.kind not in NUMBER_KINDS:
            raise wrong_type(name, array.dtype.name)
        if kind == "char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(array)])
        return array


def _check_class(name: str, kind: str, is_key: bool) -> None:
    if kind in ("string", "categorical", "table"):
        raise TableError(f"array {name!r} is a MATLAB {kind}; {_CONVERSION}")
    if kind not in _NUMBERS | _TEXTS:
        raise wrong_type(name, kind, is_key)


def _unpack(name: str, array: np.ndarray) -> np.ndarray:
    """Replace each cell of a cell array by its one text or number, or None."""
    if array.dtype != object:
        return array
    cells = [np.asarray(cell) for cell in array.flat]
    if any(cell.size > 1 or cell.dtype.kind not in NUMBER_KINDS + "U" for cell in cells):
        raise _bad_cell(name)
    return np.array([cell.item() if cell.size else None for cell in cells], object).reshape(array.shape)


def _bad_cell(name: str) -> TableError:
    return TableError(f"a cell of {name!r} is not one row of characters or one real number; convert it with cellstr")
