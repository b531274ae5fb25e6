"""One table in every format, with text in its keys, and what is particular to each format."""

import datetime
import gzip
import io
import json
import struct
import sys
import tarfile
import tracemalloc
import zipfile
from decimal import Decimal

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
import xlwt
from numpy.testing import assert_array_equal
from scipy.io import savemat

from jlm.cli._tables import columns, lines, read_columns

TABLE = {"site": ["Süd", None, "north 2"], "x": [1.234, -2.5, 0.1], "run": [7.0, None, 1.5], "y": [3.0, None, 1e-300]}


def rows_of(table):
    return [list(table), *map(list, zip(*table.values(), strict=True))]


def is_text(column):
    return any(isinstance(cell, str) for cell in column)


def arrays_of(table):
    return {n: np.array([c or "" for c in v]) if is_text(v) else np.array(v, float) for n, v in table.items()}


def write_csv(path, table):
    path.write_text("\n".join(",".join("" if c is None else str(c) for c in row) for row in rows_of(table)), "utf-8")


def write_gzip(path, table):
    write_csv(path, table)
    path.write_bytes(gzip.compress(path.read_bytes()))


def write_xlsx(path, table):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows_of(table)):
            sheet.write_row(i, 0, row)


def write_xls(path, table, top=0, left=0):
    book = xlwt.Workbook()
    book.add_sheet("empty")
    sheet = book.add_sheet("data")
    for i, row in enumerate(rows_of(table), top):
        for j, cell in enumerate(row, left):
            sheet.write(i, j, cell)
    book.save(path)


def ods_cell(cell):
    if cell is None:
        return "<table:table-cell/>"
    if not isinstance(cell, str):
        return f'<table:table-cell office:value-type="float" office:value="{cell}"/>'
    if cell.startswith("<"):
        return cell
    return f'<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>'


def write_ods(path, table, repeats=1):
    rows = "".join(
        f'<table:table-row table:number-rows-repeated="{repeats if i else 1}">{"".join(map(ods_cell, row))}'
        '<table:table-cell table:number-columns-repeated="16000"/></table:table-row>'
        for i, row in enumerate(rows_of(table))
    )
    # Spreadsheets declare the empty rest of the sheet too.
    rest = '<table:table-row table:number-rows-repeated="1000000"><table:table-cell/></table:table-row>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:spreadsheet><table:table table:name="data">{rows}{rest}</table:table></office:spreadsheet>',
        )


def write_parquet(path, table):
    pq.write_table(pa.table(table), path, row_group_size=2)


def write_npz(path, table):
    with path.open("wb") as file:
        np.savez(file, **arrays_of(table))


def save_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def write_npy(path, table):
    save_npy(path, np.rec.fromarrays(list(arrays_of(table).values()), names=list(table)))


def write_mat(path, table):
    savemat(path, arrays_of(table), appendmat=False)


def write_mat_cells(path, table):
    cells = {n: np.array([[] if c is None else c for c in v], object) for n, v in table.items() if is_text(v)}
    savemat(path, arrays_of(table) | cells, appendmat=False)


def put(file, name, values, kind="double"):
    file[name] = np.asarray(values).T
    file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    return file[name]


def open_mat73(path):
    h5py.File(path, "w", userblock_size=512).close()
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return h5py.File(path, "r+")


def write_mat73(path, table, as_cells=False):
    with open_mat73(path) as file:
        for name, array in arrays_of(table).items():
            if array.dtype.kind == "f":
                put(file, name, array[:, None])
            elif not as_cells:
                put(file, name, np.uint16([[*map(ord, text.ljust(9))] for text in array]), "char")
            else:
                cells = [
                    put(file, f"#refs#/{name}{i}", np.uint16([[*map(ord, t)] or [0, 0]]), "char")
                    for i, t in enumerate(array)
                ]
                for i in np.flatnonzero(array == ""):
                    cells[i].attrs["MATLAB_empty"] = 1
                put(file, name, np.array([[cell.ref] for cell in cells], h5py.ref_dtype), "cell")


def write_mat73_cells(path, table):
    write_mat73(path, table, as_cells=True)


GRIDS = [write_csv, write_gzip, write_xlsx, write_xls, write_ods]
TYPED = [write_parquet, write_npz, write_npy, write_mat, write_mat_cells, write_mat73, write_mat73_cells]


@pytest.fixture
def path(tmp_path):
    """With no extension, so that the content must decide."""
    return tmp_path / "table"


def typed(entries):
    return [(type(entry), entry) for entry in entries]


def read_key(path, **options):
    return typed(read_columns(path, ["x"], keys=["k"], **options).keys[0])


# Every format


@pytest.mark.parametrize("write", GRIDS + TYPED)
def test_every_format_gives_the_same_values_and_keys(path, write):
    write(path, TABLE)
    table = read_columns(path, ["Y", "x"], keys=["run", "SITE"], allow_missing=True)
    assert_array_equal(table.values, [[3, 1.234], [np.nan, -2.5], [1e-300, 0.1]])
    assert (table.names, table.widths) == (("y", "x"), (1, 1))
    assert table.rows.tolist() == ([2, 3, 4] if write in GRIDS else [1, 2, 3])
    assert [(key.dtype, typed(key)) for key in table.keys] == [(object, typed(TABLE[n])) for n in ("run", "site")]


@pytest.mark.parametrize("write", [write_gzip, write_xls, write_ods, write_parquet, write_npy, write_mat73])
def test_gaps_text_wrong_names_and_truncation_are_refused(path, write):
    write(path, TABLE)
    for names, keys, message in [
        (["y"], [], "column 'y'.*--missing marginalize"),
        (["site"], [], "'site'.*number"),
        (["x"], ["group"], "no .* 'group'; choose from"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_columns(path, names, keys=keys)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 if write is not write_xls else 1500])
    with pytest.raises(ValueError, match="damaged"):
        read_columns(path, ["x"])


@pytest.mark.parametrize(
    ("write", "module"),
    [(write_xls, "python_calamine"), (write_ods, "python_calamine"), (write_parquet, "pyarrow"), (write_mat73, "h5py")],
)
def test_an_absent_reader_is_named(path, monkeypatch, write, module):
    write(path, TABLE)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=f"needs {module}.*cli extra"):
        read_columns(path, ["x"])


# Codes for missing values


@pytest.fixture
def unrehearsed(monkeypatch):
    """These files are sound, and a trial in another process takes most of a read's time."""
    for module in ("calamine", "matlab", "parquet"):
        monkeypatch.setattr(f"jlm.cli._tables.{module}.rehearse", lambda *_: None)


@pytest.mark.usefixtures("unrehearsed")
@pytest.mark.parametrize("write", GRIDS + TYPED)
def test_named_codes_are_missing_values_in_every_format(path, write):
    table = {"x": ["***", "2.5", "-3"], "y": [1.5, -999.0, 999.0], "k": ["a", "***", "b"], "n": [-999.0, 1.0, 2.0]}
    write(path, table)
    found = read_columns(path, ["x", "y"], keys=["k", "n"], allow_missing=True, missing_codes=["***", "-999"])
    assert_array_equal(found.values, [[np.nan, 1.5], [2.5, np.nan], [-3, 999]])
    assert [key.tolist() for key in found.keys] == [["a", None, "b"], [None, 1, 2]]
    first = 2 if write in GRIDS else 1
    for name, codes, message in [
        ("x", [], r"'x'.* pass --missing-code='\*\*\*' --missing marginalize"),
        ("x", ["***"], f"row {first}, column 'x': the value is missing.*--missing marginalize"),
        ("y", ["-999"], f"row {first + 1}, column 'y': the value is missing.*--missing marginalize"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_columns(path, [name], missing_codes=codes)


@pytest.mark.usefixtures("unrehearsed")
def test_a_code_is_compared_at_the_precision_of_its_column(path):
    table = {"x": np.float32([-99.9, 1]), "y": [-99.9, float(np.float32(-99.9))], "n": np.uint8([0, 255])}
    write_parquet(path, table)
    found = read_columns(path, list(table), allow_missing=True, missing_codes=["-99.9", "255", "-1"])
    assert np.isnan(found.values).tolist() == [[True, True, False], [False, False, True]]
    assert read_columns(path, ["n"], keys=["x"], allow_missing=True, missing_codes=["-99.9"]).keys[0][0] is None
    write_parquet(path, {"x": [1.0, 2.0], "id": [99_999_999, 100_000_000]})
    found = read_columns(path, ["x"], keys=["id"], allow_missing=True, missing_codes=["99999999"])
    assert found.keys[0].tolist() == [None, 100_000_000]


@pytest.mark.parametrize(
    ("cells", "codes", "message"),
    [(["1", "2.5"], [], "holds text;"), (["1.234", "*"], ["*"], "'1.234' is ambiguous")],
)
def test_an_array_of_text_is_read_only_for_a_code_and_beyond_doubt(path, cells, codes, message):
    write_npz(path, {"x": cells})
    with pytest.raises(ValueError, match=message):
        read_columns(path, ["x"], allow_missing=True, missing_codes=codes)


@pytest.mark.parametrize(
    ("text", "names", "code", "expected"),
    [
        ("*** ***\n1 2\n3 4", ["1", "2"], "***", [[None, None], [1, 2], [3, 4]]),
        ("x;y\n-99.9;1,5\n-99,90;2", ["x", "y"], "-99.9", [[None, 1.5], [None, 2]]),
        ("x;y\n-99,9;1,5\n-99,90;2", ["x", "y"], "-99,9", [[None, 1.5], [None, 2]]),
        ('x,y\n"-9,999",1.5\n-9.999,2', ["x", "y"], "-9,999", [[None, 1.5], [-9.999, 2]]),
        ("T,m\n1,T\n2,3", ["T", "m"], "T", [[1, None], [2, 3]]),
        ("x,y\n1,#DIV/0!\n2,3", ["x", "y"], "#DIV/0!", [[1, None], [2, 3]]),
    ],
)
def test_a_code_decides_neither_the_header_nor_the_decimal_mark(path, text, names, code, expected):
    path.write_text(text)
    found = read_columns(path, names, allow_missing=True, missing_codes=[code])
    assert_array_equal(found.values, np.array(expected, float))


def test_a_cell_with_a_value_is_not_taken_for_a_code(path):
    path.write_text("x,y\n1,2\n3,<0.5")
    with pytest.raises(
        ValueError, match=r"'<0\.5' is not a number; leave only a number in the cell, or delete the row$"
    ):
        read_columns(path, ["x", "y"])


# Keys


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "NA", " 2 ", "1.0"], [1.0, None, 2.0, 1.0]),
        (["1,5", "", "1.200"], [1.5, None, 1200.0]),
        (["01", "1", "NA", " EU ", ""], ["01", "1", "NA", "EU", None]),
        (["9007199254740992", "9007199254740993"], ["9007199254740992", "9007199254740993"]),
        (["1.2.3", "1.234"], ["1.2.3", "1.234"]),
        (["1e999", "1"], ["1e999", "1"]),
        (["", ""], [None, None]),
        pytest.param(["1"] * 5000 + ["a"], ["1"] * 5000 + ["a"], id="late text"),
        pytest.param(["a"] * 300 + ["mean"] * 2, ["a"] * 300 + ["mean"] * 2, id="last group named like a summary"),
    ],
)
def test_a_key_is_all_numbers_or_all_text(path, cells, expected):
    path.write_text("k;x\n" + "".join(f"{cell};5\n" for cell in cells))
    assert read_key(path) == typed(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"k;x\n1.234;5\n", "row 2, column 'k'.*ambiguous"),
        (b"k;x\na;5\n#REF!;6\n", "row 3, column 'k'.*spreadsheet error"),
        (b"\xef\xbb\xbfk;x\n\xe4;5\n\xf6;6\n", "row 2, column 'k'.*--encoding"),
        (b"k;x\na;5\nb;6\nTotal;11\n", "row 4 looks like a total"),
    ],
)
def test_faulty_keys(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_key(path)


@pytest.mark.parametrize("content", ["a 1.5 p\nb 2 q\n", "id,x,k\na,1.5,p\nb,2,q\n"])
def test_keys_by_number(path, content):
    path.write_text(content)
    table = read_columns(path, ["2"], keys=["3", "2"])
    assert [key.tolist() for key in table.keys] == [["p", "q"], [1.5, 2]]
    assert read_columns(path, ["2"]).keys == []


@pytest.mark.parametrize("write", [write_xlsx, write_xls, write_ods])
def test_stored_numbers_among_text_are_spelled_plainly(path, write):
    write(path, {"x": [1, 2, 3, 4], "k": [1.234, "a", 2.0, 0.0]})
    assert read_key(path) == typed(["1.234", "a", "2", "0"])


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        (np.array([b"a", "ü".encode()]), ["a", "ü"]),
        (np.array(["1", "2"]), ["1", "2"]),
        (np.array([[True], [False]]), [1.0, 0.0]),
        (np.array([1, 2**53 + 1]), ["1", "9007199254740993"]),
        (np.array(["2024-01-02", "NaT"], "datetime64[D]"), ["2024-01-02", None]),
    ],
)
def test_keys_of_arrays(tmp_path, key, expected):
    np.savez(path := tmp_path / "a.npz", x=[1, 2], k=key)
    assert read_key(path) == typed(expected)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (np.array(["a", "b"], object), r"never unpickled.*astype\(str\)"),
        (["a", "b", "c"], "'x' has 2, 'k' has 3"),
        (np.ones((2, 2)), r"shape \(2, 2\)"),
        ([1, np.inf], "infinite"),
        ([1j, 2], "text or real numbers"),
    ],
)
def test_faulty_keys_of_arrays(tmp_path, key, message):
    np.savez(path := tmp_path / "a.npz", x=[1, 2], k=key)
    with pytest.raises(ValueError, match=message):
        read_key(path)


# Text


def test_gzip_limits(path, monkeypatch):
    path.write_bytes(gzip.compress(b"x\n" + b"1\n" * 500_000) * 30)
    with pytest.raises(ValueError, match="over 200 times its size"):
        read_columns(path, ["x"])
    monkeypatch.setattr(columns, "MAX_BYTES", 10**6)
    with pytest.raises(ValueError, match=r"the unpacked file .* over the limit"):
        read_columns(path, ["x"])


def test_a_gzipped_archive_is_not_taken_for_text(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("table.csv"), io.BytesIO())
    with pytest.raises(ValueError, match="unpack it first"):
        read_columns(path, ["x"])


@pytest.mark.parametrize(
    ("start", "repeated", "message"),
    [
        ("", "1,", "row 1 has over"),
        ("x\n1\n2\n", "1", "row 4 has over"),
        ('{"x": [', "1.5, ", "is JSON"),
        ('{"x": "', "a", "is JSON"),
        ("", json.dumps({"x": [1.5] * 20_000}) + "\n", "is JSON"),
        ("[\n", " true,\n", "is JSON"),
    ],
    ids=["one line", "late line", "array", "string", "JSON Lines", "indented"],
)
def test_large_files_that_are_no_tables_are_refused_unread(path, monkeypatch, start, repeated, message):
    monkeypatch.setattr(lines, "MAX_LINE", 2**21)
    path.write_text(start + repeated * (4 * 10**7 // len(repeated)))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_columns(path, ["x"])
        assert tracemalloc.get_traced_memory()[1] < 3 * 10**7
    finally:
        tracemalloc.stop()


def test_one_long_line(path):
    path.write_text("1," * 2**20)
    with pytest.raises(ValueError, match="one long line"):
        read_columns(path, ["x"])


@pytest.mark.parametrize("content", ["[t],x\n1,2\n", "[1],x\n1,2\n", '{"rate": 5}\nt,x\n1,2\n', "[run]\nx\n2\n"])
def test_a_table_may_begin_like_json(path, content):
    path.write_text(content)
    assert read_columns(path, ["x"]).values.tolist() == [[2]]


# Workbooks


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_formulas_that_were_never_calculated(path, mode):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "bare", "given", "left", "right"])
        for row, x in [(1, 0), (2, 4)]:
            sheet.write_row(row, 0, [x, f"=A{row + 1}+1"])
            sheet.write_formula(row, 2, f"=A{row + 1}*2", None, 2 * x)
        sheet.write_array_formula("D2:E3", "{=A2:B3+1}")
    assert read_columns(path, ["x", "given"]).values.tolist() == [[0, 0], [4, 8]]
    for names, keys in [(["bare"], []), (["right"], []), (["x"], ["bare"])]:
        with pytest.raises(ValueError, match=r"row 2, .*never calculated.*recalculate"):
            read_columns(path, names, keys=keys, allow_missing=True)


def test_calculated_zeros_are_read(path, tmp_path):
    write_xlsx(tmp_path / "fresh", {"x": ["=1-1", "=2-2"]})
    with zipfile.ZipFile(tmp_path / "fresh") as fresh, zipfile.ZipFile(path, "w") as saved:
        for name in fresh.namelist():  # As a spreadsheet saves it.
            saved.writestr(name, fresh.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert read_columns(path, ["x"]).values.tolist() == [[0], [0]]


def test_an_xls_cell_far_outside_the_sheet(path):
    write_xls(path, {"x": [1.234567]})
    content = bytearray(path.read_bytes())
    at = content.index(struct.pack("<d", 1.234567))
    content[at - 6 : at - 2] = b"\xff" * 4  # Its row and column.
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read_columns(path, ["x"])


def test_rows_and_columns_of_an_xls_sheet_count_from_its_corner(path):
    write_xls(path, {"x": [1.5, 2], "y": [3, 4]}, top=2, left=1)
    table = read_columns(path, ["3"], sheet="2")
    assert (table.values.tolist(), table.rows.tolist()) == ([[3], [4]], [4, 5])


ZERO = 'office:value-type="float" office:value="0"'
COMMENT = "<office:annotation><text:p>#check</text:p></office:annotation>"


def test_an_ods_zero_is_a_zero_unless_it_shows_an_error(path):
    shown = ["<text:p>###</text:p>", "<text:p>-</text:p>", "<text:p>#0</text:p>", COMMENT, "<text:p>#N/A</text:p>"]
    write_ods(path, {"x": [f"<table:table-cell {ZERO}>{content}</table:table-cell>" for content in shown]})
    assert_array_equal(read_columns(path, ["x"], allow_missing=True).values.ravel(), [0, 0, 0, 0, np.nan])


def test_an_ods_error_in_another_language_can_be_a_code(path):
    write_ods(path, {"x": [1, f"<table:table-cell {ZERO}><text:p>#NV</text:p></table:table-cell>", 3]})
    assert_array_equal(
        read_columns(path, ["x"], allow_missing=True, missing_codes=["#NV"]).values.ravel(), [1, np.nan, 3]
    )


@pytest.mark.filterwarnings("ignore:Stored array in format 3")
def test_the_fields_of_an_npy_file_may_have_any_name(path):
    write_npy(path, {"é": [1.0, 2.0], "温度": [3.0, 4.0], "θ": ["a", "b"]})
    table = read_columns(path, ["温度", "é"], keys=["θ"])
    assert (table.names, table.values.tolist(), table.keys[0].tolist()) == (("温度", "é"), [[3, 1], [4, 2]], ["a", "b"])


@pytest.mark.parametrize(
    ("attributes", "content", "message"),
    [
        ("", "", "never calculated"),
        ('office:value-type="float" office:value="0" calcext:value-type="error"', "<text:p>Err:502</text:p>", "#ERROR"),
        (ZERO, "<text:p>#DIV/0!</text:p>", "#DIV/0!"),
        (ZERO.replace('"0"', '"0E0"'), "<text:p>#DIV/0!</text:p>", "#DIV/0!"),
        (ZERO, "<text:p>Err:502</text:p>", "#ERROR"),
        (ZERO, "<text:p>#¡VALOR!</text:p>", "#ERROR"),
        (ZERO, f"{COMMENT}\n <text:p>#<text:span>REF!</text:span></text:p>\n", "#REF!"),
        ('office:value-type="string" office:string-value=""', "<text:p>#NUM!</text:p>", "#NUM!"),
    ],
)
def test_ods_formulas_without_a_value(path, attributes, content, message):
    cell = '<table:table-cell table:formula="of:=1" {}>{}</table:table-cell>'.format
    sound = [cell('office:value-type="float" office:value="0"', ""), cell("", "<text:p/>")]
    write_ods(path, {"t": [1, 2], "x": sound})
    assert_array_equal(read_columns(path, ["x"], allow_missing=True).values, [[0], [np.nan]])
    write_ods(path, {"t": [1, 2, None], "x": [*sound, cell(attributes, content)]})
    with pytest.raises(ValueError, match=f"row 4, column 'x'.*{message}"):
        read_columns(path, ["x"], allow_missing=True)


@pytest.mark.parametrize(("cell", "repeats"), [(1, 20_000), ("a" * 1000, 2000)], ids=["cells", "text"])
def test_repeated_ods_rows_are_read_up_to_the_limit(path, monkeypatch, cell, repeats):
    monkeypatch.setattr(columns, "MAX_BYTES", 10**6)
    write_ods(path, {"x": [5], "other": [cell]}, 3)
    assert read_columns(path, ["x"]).rows.tolist() == [2, 3, 4]
    write_ods(path, {"x": [5], "other": [cell]}, repeats)
    with pytest.raises(ValueError, match="over the limit"):
        read_columns(path, ["x"])


# Parquet, NumPy and MATLAB


def test_parquet_types(path):
    table = {
        "x": pa.array([1, 2], pa.int8()),
        "x.y": [Decimal("0.3"), Decimal("1234.57")],
        "on": [True, False],
        "list": [[1], [2]],
        "k": pa.array(["b", None]).dictionary_encode(),
        "day": [datetime.date(2024, 1, 2), None],
        "id": [2**53 + 1, None],
    }
    write_parquet(path, table)
    for names, keys in [(["x", "x.y", "on"], ["k", "day", "id"]), (["1", "2", "3"], ["5", "6", "7"])]:
        found = read_columns(path, names, keys=keys)
        assert found.values.tolist() == [[1, 0.3, 1], [2, 1234.57, 0]]
        assert [key.tolist() for key in found.keys] == [["b", None], ["2024-01-02", None], ["9007199254740993", None]]
    with pytest.raises(ValueError, match="'list' holds 'list<"):
        read_columns(path, ["x"], keys=["list"])


def test_parquet_metadata_that_contradict_each_other(path):
    write_parquet(path, TABLE)
    # The schema now calls x required, while its statistics still count nulls.
    path.write_bytes(path.read_bytes().replace(b"\x25\x02\x18\x01x", b"\x25\x00\x18\x01x"))
    with pytest.raises(ValueError, match="damaged"):
        read_columns(path, ["x"])


def test_a_name_outranks_a_number(path):
    write_parquet(path, {"0": [5], "1": [6]})
    assert read_columns(path, ["1"]).values.tolist() == [[6]]


def test_small_files_that_unpack_beyond_the_limit(path, monkeypatch):
    monkeypatch.setattr(columns, "MAX_BYTES", 10**5)
    for table in [{"x": np.zeros(20_000), "k": np.zeros(20_000)}, {"x": [1], "k": ["a" * 200_000]}]:
        pq.write_table(pa.table(table), path, compression="zstd")
        with pytest.raises(ValueError, match=r"(requested|unpacked) .* over the limit"):
            read_key(path)
    with open_mat73(path) as file:
        file.create_dataset("x", (1, 20_000), float, chunks=True).attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.raises(ValueError, match=r"requested .* over the limit"):
        read_columns(path, ["x"])


def test_a_plain_npy_array_is_read_by_number(path):
    save_npy(path, np.asfortranarray([[1, 2, 3], [4, 5, 6]], ">i2"))
    assert read_columns(path, ["3", "1"]).values.tolist() == [[3, 1], [6, 4]]
    for name in ["x", "0", "4"]:
        with pytest.raises(ValueError, match="by number, from 1 to 3"):
            read_columns(path, [name])
    for array, message in [(np.array([1, None]), "never unpickled"), (np.ones((2, 2, 2)), "shape")]:
        save_npy(path, array)
        with pytest.raises(ValueError, match=message):
            read_columns(path, ["1"])


def test_numbers_beside_a_matlab_string(path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def variable(name, array):
        savemat(stream := io.BytesIO(), {name: array})
        return stream.getvalue()

    # Class 17 is an object: its name, its type system, its class, and an array that points to its content.
    parts = [element(6, struct.pack("<II", 17, 0)), *(element(1, text) for text in (b"note", b"MCOS", b"string"))]
    string = element(14, b"".join(parts) + variable("a", np.uint32([1, 2]))[128:])
    path.write_bytes(variable("x", [1.0, 2.0]) + string + variable("y", [3.0, 4.0])[128:])
    assert read_columns(path, ["y", "x"]).values.tolist() == [[3, 1], [4, 2]]
    with pytest.raises(ValueError, match=r"'note'.*cellstr"):
        read_columns(path, ["x"], keys=["note"])


def test_matlab_73_matrices_and_what_only_looks_like_one(path, tmp_path):
    with open_mat73(path) as file:
        put(file, "X", [[1.0, 2], [3, 4], [5, 6]])
        put(file, "note", np.uint32([[1, 2, 3]]), "string")
        put(file, "none", np.uint64([0, 3])).attrs["MATLAB_empty"] = 1
        put(file, "z", np.zeros((3, 1), [("real", float), ("imag", float)]))
        file["link"] = h5py.ExternalLink(tmp_path / "other", "X")
        outside = file.create_dataset("outside", (3,), float, external=[(tmp_path / "other", 0, 24)])
        outside.attrs["MATLAB_class"] = np.bytes_("double")
    assert read_columns(path, ["X"]).values.tolist() == [[1, 2], [3, 4], [5, 6]]
    faults = {"note": "cellstr", "none": "shape", "z": "complex", "link": "no array", "outside": "other files"}
    for name, message in faults.items():
        with pytest.raises(ValueError, match=message):
            read_columns(path, [name])
