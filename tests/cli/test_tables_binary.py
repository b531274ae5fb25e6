"""Workbooks, NumPy archives, MATLAB files, and the checks that come before any format."""

import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from jlm.cli._tables import columns, read_columns

TABLE = [["x", "y"], [1.234, 2], [3, 4]]


@pytest.fixture
def workbook(tmp_path):
    def write(edit=(b"", b""), **sheets):
        """Save the sheets, then replace some XML to get what openpyxl does not write itself."""
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "plain.xlsx")
        path = tmp_path / "book.xlsx"
        with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(path, "w") as edited:
            for name in plain.namelist():
                edited.writestr(name, plain.read(name).replace(*edit))
        return path

    return write


@pytest.fixture(params=["npz", "mat"])
def archive(request, tmp_path):
    def write(**arrays):
        path = tmp_path / f"arrays.{request.param}"
        if request.param == "npz":
            np.savez_compressed(path, **arrays)
        else:
            savemat(path, arrays, do_compression=True)
        return path

    return write


def test_untidy_worksheet(workbook):
    rows = [["Trial"], [], [None, " X ", "Y", "note"], [None, 1.234, "2,5"], [], [None, -1e-300, None, "a"]]
    table = read_columns(workbook(notes=[["nothing"]], data=rows), ["x", "y"], allow_missing=True)
    assert_array_equal(table.values, [[1.234, 2.5], [-1e-300, np.nan]])
    assert (table.names, table.rows.tolist()) == (("X", "Y"), [4, 6])


def test_choice_of_sheet(workbook):
    path = workbook(first=TABLE, second=[["x", "y"], [5, 6]])
    for sheet in ["Second", "3", 3]:
        assert read_columns(path, ["x"], sheet=sheet).values.tolist() == [[5]]
    with pytest.raises(ValueError, match=r"'first', 'second'.*--sheet"):
        read_columns(path, ["x"])
    with pytest.raises(ValueError, match=r"no sheet 'third'.*'second'"):
        read_columns(path, ["x"], sheet="third")


def test_rows_outside_the_declared_range_are_read(workbook):
    path = workbook((b"A1:B3", b"A1:A2"), data=TABLE)
    assert read_columns(path, ["x", "y"]).values.tolist() == TABLE[1:]


def test_formulas_give_their_saved_result(workbook):
    path = workbook((b"<f>A2*2</f>", b"<f>A2*2</f><v>2.468</v>"), data=[*TABLE, ["=A2*2", 5]])
    assert read_columns(path, ["x"]).values.tolist() == [[1.234], [3], [2.468]]


@pytest.mark.parametrize("cell", ["=1+1", True, datetime.date(2024, 1, 2), "#DIV/0!", "1,234"])
def test_cells_that_are_not_plainly_numbers(workbook, cell):
    with pytest.raises(ValueError, match="sheet 'data': row 4, column 'x'"):
        read_columns(workbook(data=[*TABLE, [cell]]), ["x"], allow_missing=True)


def test_workbooks_need_the_cli_extra(workbook, monkeypatch):
    path = workbook(data=TABLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="cli extra"):
        read_columns(path, ["x"])


def test_vectors_and_matrices(archive):
    path = archive(X=np.arange(6).reshape(3, 2), row=[[7, 8, 9]], y=[0.5, np.nan, 1], note="text")
    table = read_columns(path, ["Y", "X", "row"], allow_missing=True)
    assert_array_equal(table.values, [[0.5, 0, 1, 7], [np.nan, 2, 3, 8], [1, 4, 5, 9]])
    assert table.names == ("y", "X[0]", "X[1]", "row")
    assert (table.widths, table.rows.tolist()) == ((1, 2, 1), [1, 2, 3])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"z": [1, 2]}, "no array 'y'; choose from 'x', 'z'"),
        ({"y": [1, 2, 3]}, "'x' has 2, 'y' has 3"),
        ({"y": [1, np.nan]}, "row 2, column 'y'.*--missing marginalize"),
        ({"y": [[1, np.inf], [3, 4]]}, r"row 1, column 'y\[1\]'.*infinite"),
        ({"y": [1j, 2]}, "real numbers"),
        ({"y": ["a", "b"]}, "real numbers"),
        ({"y": np.array([1, "a"], dtype=object)}, "real numbers"),
        ({"y": np.ones((2, 2, 2))}, r"shape \(2, 2, 2\)"),
        ({"y": []}, "shape"),
    ],
)
def test_faulty_arrays(archive, arrays, message):
    with pytest.raises(ValueError, match=message):
        read_columns(archive(x=[1, 2], **arrays), ["x", "y"])


def test_truncated_files(archive, workbook):
    for path in [archive(x=np.arange(500)), workbook(data=TABLE)]:
        path.write_bytes(path.read_bytes()[:-40])
        with pytest.raises(ValueError, match="damaged"):
            read_columns(path, ["x"])


def test_damaged_matlab_type_tag(tmp_path):
    path = tmp_path / "tag.mat"
    savemat(path, {"x": [1.0, 2.0]})
    content = bytearray(path.read_bytes())
    content[-24] = 0  # The type in the 8-byte tag before the two doubles.
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read_columns(path, ["x"])


def test_unpacked_size_counts(archive, monkeypatch):
    monkeypatch.setattr(columns, "MAX_BYTES", 5000)
    for x in [np.zeros(1000), np.zeros(1000, np.int8)]:
        with pytest.raises(ValueError, match="over the limit"):
            read_columns(archive(x=x), ["x"])


def test_oversized_file(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "MAX_BYTES", 100)
    (tmp_path / "big.csv").write_text("x\n" + "1\n" * 100)
    with pytest.raises(ValueError, match=r"the file would take .* over the limit"):
        read_columns(tmp_path / "big.csv", ["x"])


@pytest.mark.parametrize(
    ("start", "message"),
    [(b"MATLAB 7.3 MAT-file", "'-v7'"), (b"\xd0\xcf\x11\xe0", "password"), (b"\x89HDF", "only if MATLAB")],
)
def test_files_that_only_begin_like_a_table(tmp_path, start, message):
    (tmp_path / "data").write_bytes(start + bytes(200))
    with pytest.raises(ValueError, match=message):
        read_columns(tmp_path / "data", ["x"])


@pytest.mark.parametrize(("name", "message"), [("absent.csv", "no such file"), (".", "directory")])
def test_paths_that_are_not_files(tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        read_columns(tmp_path / name, ["x"])
