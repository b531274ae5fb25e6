"""Text tables: untidy files give the clean file's values, and doubtful ones a message."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jlm.cli._tables import read_columns

CLEAN = "site,Air temp,gas\nSuë,-0.8,7.25\nb,2.5,1200\n"
VALUES = [[-0.8, 7.25], [2.5, 1200]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, names=("x", "y"), **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(path, names, **options)

    return read


def test_result_follows_the_request_and_keeps_the_files_spelling_and_rows(read):
    table = read('Title\n\nnote, Air temp ,GAS\n"two\nlines",1,2\n,,\nb,3,4\n', ["gas", "air_temp"])
    assert_array_equal(table.values, np.array([[2.0, 1], [4, 3]]), strict=True)
    assert (table.names, table.widths, table.rows.tolist()) == (("GAS", "Air temp"), (1, 1), [4, 7])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(codec) for codec in ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"]),
        *(CLEAN.replace(",", delimiter) for delimiter in [";", "\t", "|", ", ", " ; "]),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", ",\n", "\n\n  \n,,\n"]),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("1200", "1\u202f200.0"),
        CLEAN.replace("1200", "1.2D+03").replace("-", "−").replace("2.5", "２．５"),
        CLEAN.replace("gas", "gas,"),
        CLEAN.upper().rstrip(),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Air temp,gas\nRows,2\n\n" + CLEAN,
        '"Gas" against Air temp; 1960\n' + CLEAN,
        "# air_temp gas\n -0.8   7.25 \n\t2.5\t1200\n",
        "# air_temp,gas\n-0.8,7.25\n2.5,1200\n",
        'site "Air temp" gas\n"a b" -0,8 7,25\nc 2,5 1200\n',
    ],
)
def test_untidy_files_read_as_the_clean_one(read, content):
    assert_array_equal(read(content, ["Air temp", "gas"]).values, VALUES)


@pytest.mark.parametrize(
    ("name", "codec"), [("Größe", "cp1252"), ("Масса", "cp1251"), ("温度", "gbk"), ("表示", "cp932")]
)
def test_requested_names_settle_the_code_page(read, name, codec):
    table = read(f"{name};y\n1,5;2\n".encode(codec), [name, "y"])
    assert (table.names, table.values.tolist()) == ((name, "y"), [[1.5, 2]])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x,y\n1.234,5\n", {}, 1.234),
        ("x;y\n1.234;5\n", {"decimal": "."}, 1.234),
        ("x;y\n1.234;5\n", {"decimal": ","}, 1234),
        ("x;y\n1,234;0,500\n", {}, 1.234),
        ("x;y;z\n1.234;5;2,5\n", {}, 1234),
        pytest.param("x;y\n" + "1.234;5\n" * 5000 + "1;2,5\n", {}, 1234, id="late evidence"),
        ("x:y\n1.5:5\n", {"delimiter": ":"}, 1.5),
        ("x\ty\n1.5\t5\n", {"delimiter": "tab"}, 1.5),
        ("x,y\n1.5,5\n".encode("cp037"), {"encoding": "cp037"}, 1.5),
        ("x,X,y\n1,2,3\n", {}, 1),
        ("x,y,z,z\n1,2,3,4\n", {}, 1),
        ("kind,x,y\ntotal,1,2\ntotal,3,4\n", {}, 1),
    ],
)
def test_evidence_or_an_option_settles_the_reading(read, content, options, expected):
    assert read(content, **options).values[0, 0] == expected


@pytest.mark.parametrize(
    "content",
    ["1.5,2\n3,4\n", "1,5;2\n3;4\n", "1,5 2\n3 4\n", "Trial run\n1.5 2\n3 4\n", "a,b\n1.5,2\n3,4\n"],
)
def test_columns_by_number(read, content):
    assert read(content, ["2", "1"]).values.tolist() == [[2, 1.5], [4, 3]]


def test_single_column_with_decimal_commas(read):
    assert read("x\n1,5\n2\n3,25\n", ["x"]).values.tolist() == [[1.5], [2], [3.25]]


@pytest.mark.parametrize("marker", ["", " ", "NA", "NaN", "n/a", "#N/A", "null"])
def test_missing_values(read, marker):
    content = f"x,y\n1,2\n3,{marker}\n"
    assert_array_equal(read(content, allow_missing=True).values, [[1, 2], [3, np.nan]])
    with pytest.raises(ValueError, match=r"row 3, column 'y'.*--missing marginalize"):
        read(content)


@pytest.mark.parametrize("cell", ["1_000", "10²", "5 kg", "12%", "#DIV/0!", "1.2.3", "12 34", "0x10", "TRUE"])
def test_text_is_never_taken_for_a_number_or_a_gap(read, cell):
    with pytest.raises(ValueError, match=r"row 3, column 'x': .* is not a number"):
        read(f"x,y\n1.5,2\n{cell},4\n", allow_missing=True)


@pytest.mark.parametrize(
    ("content", "names", "message"),
    [
        ("", "xy", "file is empty"),
        ("\n \n", "xy", "table is empty"),
        (bytes(range(256)), "xy", "not a table"),
        ("x,y\n", "xy", "no data below the header"),
        ("Title\na;b c\n1,5;2\n", "xy", "no column 'x'; choose from 'a', 'b c'$"),
        ("x,z\n1,2\n", "xy", "no column 'y'; choose from 'x', 'z'$"),
        ("x1_1,x-1\n1,2\n", ["x11"], "no column 'x11'"),
        ("1,2\n3,4\n", "xy", "by number, from 1 to 2"),
        ("1,2\n3,4\n", "13", "by number, from 1 to 2"),
        ("x,y,x\n1,2,3\n", "xy", "duplicated, as columns 1 .* and 3"),
        ("x,y\n1,2\n", "xX", "same column"),
        ("x,y\n1,2\n3\n", "xy", "row 3 has 1 cell"),
        ("x,y\n1,5,2,5\n", "xy", "row 2 has 4 cell"),
        ("x,y,note\n1,2,\n1,5,2,\n", "xy", "row 3 has 4 cell"),
        ("x,y\n1,2,\n1,5,2\n", "xy", "row 3 has more cells than the header"),
        ("x,y\n1,-inf\n", "xy", "row 2, column 'y'.*infinite"),
        ("x,y\n1,1e999\n", "xy", "row 2, column 'y'.*infinite"),
        ("x;y\n1;2\n3;1.234\n", "xy", "row 3, column 'y'.*ambiguous.*--decimal"),
        ('x,y\n"1,234",2\n', "xy", "row 2, column 'x'.*ambiguous"),
        ("x;y\n1.5;2\n3;4,5\n", "xy", "row 3, column 'y'.*decimal mark"),
        ("1,5\n2,5\n", "1", "row 1 splits .* two ways.*--delimiter"),
        ("x,y\nmm,kg\n1,2\n", "xy", "row 2, column 'x'"),
        ("x,y\n1,2\nx,y\n3,4\n", "xy", "row 3, column 'x'"),
        ("x,y,z\n1,2\nx,y,z\n3,4,5\n", "xy", "row 2 "),
        ("1,2\nx,y\n3,4\n", "xy", "row 1 looks like data"),
        ("1.2x,2\n3,4\n", "12", "row 1 could be a header"),
        ("a,1\nb,2,3\nc,4,5\n", "23", "row 1 has 2 cell"),
        ("a,NA,NA\nb,2,3\n", "23", "row 1, column '2'.*missing"),
        ("0,1\n0.5,0.25\n", "12", "row 1 could be a header"),
        ('x,y,note\n1,2,"a\n3,4,b\n', "xy", "row 2 opens a quote"),
        ('note,x,y\n",1,2\n",3,4\n', "xy", "row 2 opens a quote"),
        ("id,x,y\na,1,2\n# b,3,4\n", "xy", "row 3 looks like a comment"),
        ("id,x,y\na,1,2\nb,3,4\nTotal,4,6\n", "xy", "row 4 looks like a total"),
        ("x,y\n" + "1,2\n" * 9 + "9,18\n", "xy", "row 11 looks like a total"),
    ],
)
def test_faults_get_one_line_with_the_cause(read, content, names, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(content, list(names))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("option", ["encoding", "delimiter", "decimal", "sheet"])
def test_bad_options_are_named(read, option):
    with pytest.raises(ValueError, match=f"--{option}"):
        read("x,y\n1,2\n", **{option: "bogus"})


def test_code_pages_need_the_cli_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "charset_normalizer", None)
    with pytest.raises(ValueError, match="cli extra"):
        read(CLEAN.encode("cp1252"), ["gas"])


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=8),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
)
def test_every_float_survives_a_round_trip(read, rows, style):
    delimiter, mark = style
    lines = [f"x{delimiter}y", *(delimiter.join(map(repr, row)) for row in [(0.5, 0.5), *rows])]
    assert_array_equal(read("\n".join(lines).replace(".", mark)).values[1:], rows)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.text('xy012.,;" \t\n#-e\0', max_size=30), st.sampled_from(["xy", "x", "12", "1"]))
def test_any_text_gives_finite_numbers_or_a_message(read, text, names):
    try:
        outcome = np.isfinite(read("x,y\n" * ("y" in names) + text, list(names)).values).all()
    except ValueError as error:
        outcome = "table.csv: " in str(error)
    assert outcome
