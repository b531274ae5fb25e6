"""Check the request, recognise the file's format and hand it to that format's reader."""

import os
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

from .arrays import wrong_type
from .calamine import read_ods, read_xls
from .columns import Columns, TableError, check_size, parsing
from .excel import read_xlsx
from .lines import GZIP_SIGNATURE
from .matlab import read_mat, read_mat73
from .missing import Missing
from .numpy_files import read_npy, read_npz
from .parquet import read_parquet
from .text import read_text

# Each format's reader, and the options that mean something for it.
_READERS: dict[str, tuple[Callable[..., Columns], set[str]]] = {
    "text": (read_text, {"encoding", "delimiter", "decimal"}),
    "xlsx": (read_xlsx, {"sheet", "decimal"}),
    "xls": (read_xls, {"sheet", "decimal"}),
    "ods": (read_ods, {"sheet", "decimal"}),
    "Parquet": (read_parquet, set()),
    "npy": (read_npy, set()),
    "npz": (read_npz, set()),
    "mat": (read_mat, set()),
    "MATLAB v7.3": (read_mat73, set()),
}
_SIGNATURES = {
    GZIP_SIGNATURE: "text",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1\x15": "Parquet",
    b"\x93NUMPY": "npy",
    b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "MATLAB v7.3",
}
_HDF5 = b"\x89HDF"
_MATLAB_HEADER_BYTES = 512  # before the HDF5 content of a v7.3 file


def read_columns(
    path: str | os.PathLike[str],
    names: Sequence[str],
    *,
    keys: Sequence[str] = (),
    allow_missing: bool = False,
    missing_codes: Sequence[str] = (),
    n_complex: int = 0,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Columns:
    """Read the named columns of a text table, a workbook, or a Parquet, NumPy or MATLAB file as numbers.

    Parameters
    ----------
    path
        The file. Its content decides the format, and an option that does not apply to that is an error.
    names
        Column or array names, in any case and spacing, or 1-based column numbers.
    keys
        Further columns, chosen in the same way, that may hold text or numbers and have empty cells.
    allow_missing
        Read empty cells and markers such as NA as NaN instead of refusing them.
    missing_codes
        Further markers of a missing value, such as *** or -999, for every requested column.
    n_complex
        So many of the first names may hold complex numbers, which NumPy and MATLAB files can.
    encoding, delimiter, decimal
        A codec name; one character, "tab" or "space"; "." or ",". Each is detected if None.
    sheet
        A worksheet's name or 1-based number. If None, the one that has the columns.

    Raises
    ------
    ValueError
        For every fault of the file or the request, with one line that gives cause and remedy.
    """
    if isinstance(names, str) or isinstance(keys, str):
        raise TypeError(f"names and keys must be sequences of strings, got {names!r} and {keys!r}")
    names, keys = [name.strip() for name in names], [key.strip() for key in keys]
    if not names or not all(names + keys):
        raise ValueError(f"a column name is empty in {names + keys}; give each column's name or number")
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', got {decimal!r}")
    options = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "sheet": sheet}
    given = {option: value for option, value in options.items() if value is not None}

    file = Path(path)
    try:
        kind = _recognise(file)
        reader, accepted = _READERS[kind]
        if unused := given.keys() - accepted:
            raise TableError(f"--{min(unused)} does not apply to {kind} files; leave it out")
        table = reader(file, names, keys, Missing(allow_missing, missing_codes), **given)
        for place in table.are_complex:
            if place >= n_complex:
                raise wrong_type(names[place], "complex")
        return table
    except TableError as error:
        problem, cause = str(error), error.__cause__
    except FileNotFoundError as error:
        problem, cause = "there is no such file; check the path", error
    except OSError as error:
        problem, cause = f"cannot read the file ({error.strerror}); check its path and permissions", error
    except MemoryError as error:
        problem, cause = "the table does not fit in memory; save fewer rows or columns", error
    raise ValueError(" ".join(f"{file}: {problem}".splitlines())) from cause


def _recognise(path: Path) -> str:
    size = path.stat().st_size
    if path.is_dir():
        raise TableError("this is a directory; name a file inside it")
    if not path.is_file():
        raise TableError("pipes and devices cannot be read; save the table to a file first")
    if not size:
        raise TableError("the file is empty; export the table again")
    check_size(size, "the file")
    with path.open("rb") as file:
        start = file.read(_MATLAB_HEADER_BYTES + len(_HDF5))
    if start.startswith(_HDF5):
        raise TableError("HDF5 files are read only if MATLAB wrote them; export the table as CSV, Parquet or npz")
    if start.startswith(b"MATLAB") and start[_MATLAB_HEADER_BYTES:] == _HDF5:
        return "MATLAB v7.3"
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind

    suffix = path.suffix.lower()
    if suffix == ".mat":
        return "mat"
    if not start.startswith(b"PK\x03\x04") and suffix not in (".xlsx", ".xlsm", ".npz"):
        return "text"
    with parsing("an xlsx, ods or npz file"), zipfile.ZipFile(path) as archive:
        # The declared sizes can be trusted: zipfile never unpacks more than they say.
        check_size(sum(member.file_size for member in archive.infolist()), "the unpacked file")
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return "xlsx"
    if "content.xml" in members:
        return "ods"
    if all(member.endswith(".npy") for member in members):
        return "npz"
    raise TableError("this zip archive is not xlsx, ods or npz; unpack it, or save the table as xlsx or CSV")
