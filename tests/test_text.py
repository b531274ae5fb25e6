"""How tables and reports are displayed, and where output files go."""

import copy
import json
import os
import pickle
import re
import stat
from xml.etree import ElementTree

import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter

from jlm._text import Report, Table, replacing

HOSTILE = [
    "<script>alert(1)</script>",
    '"><img src=x onerror=alert(1)>',
    "</td></table></pre><b>",
    "R&D &amp; co",
    "from $5 to $6",
    r"\(x\) \[y\] $$z$$ \begin{matrix}a\end{matrix}",
]

posix = pytest.mark.skipif(os.name != "posix", reason="needs named pipes and permission bits")


def display(value):
    """The plain text and the parsed HTML that IPython sends to a notebook."""
    forms, _ = DisplayFormatter().format(value)
    return forms["text/plain"], ElementTree.fromstring(forms["text/html"])


def cells(page):
    return [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]


def test_a_table_is_displayed_as_it_prints():
    table = Table(name=np.array(["a", "b"]), n=np.array([1, 20]), mse=np.array([1 / 3, np.nan]))
    text, page = display(table)
    assert text == str(table)
    assert cells(page) == [["name", "n", "mse"], ["a", "1", "0.333333"], ["b", "20", "nan"]]
    assert page.find("p") is None


@pytest.mark.parametrize("name", HOSTILE)
def test_displayed_text_is_neither_markup_nor_mathematics(name):
    _, table = display(Table({name: np.array([name])}))
    _, report = display(Report(f"{name}\n  {name}"))
    assert cells(table) == [[name], [name]]
    assert "".join(report.itertext()) == f"{name}\n  {name}"
    for page in (table, report):
        assert {node.tag for node in page.iter()} <= {"div", "table", "thead", "tbody", "tr", "th", "td", "pre", "span"}
        assert not any(re.search(r"[$\\].", run) for run in page.itertext())


def test_control_codes_are_displayed_spelled_out():
    for value in (Table({"\x1b[2J": np.array(["a\u202eb"])}), Report("\x1b[2J\na\u202eb")):
        text, page = display(value)
        assert text.split() == "".join(page.itertext()).split() == [r"\x1b[2J", r"a\u202eb"]


def test_a_long_table_is_displayed_by_its_ends_and_printed_whole():
    table = Table(n=np.arange(1000))
    text, page = display(table)
    expected = ["n", *map(str, range(10)), "…", *map(str, range(990, 1000))]
    assert cells(page) == [[cell] for cell in expected]
    assert text.splitlines() == [*expected, page.find("p").text]
    assert "1,000 rows" in text
    assert len(str(table).splitlines()) == 1001
    assert len(cells(display(Table(n=np.arange(60)))[1])) == 61


def test_empty_tables_are_displayed():
    assert display(Table())[0] == "An empty table."
    assert str(Table()) == ""
    assert cells(display(Table(n=np.arange(0)))[1]) == [["n"]]


def test_a_report_is_displayed_without_quotes_and_is_still_a_string():
    plain = "Regime 0\n  x   0.7\n"
    report = Report(plain)
    text, page = display(report)
    assert (text, page.tag, page.text) == (plain, "pre", plain)
    assert (report, hash(report), repr(report), json.dumps(report)) == (
        plain,
        hash(plain),
        repr(plain),
        json.dumps(plain),
    )
    for twin in (pickle.loads(pickle.dumps(report)), copy.deepcopy(report)):
        assert (type(twin), twin) == (Report, plain)


def write(path):
    with replacing(path) as file:
        file.write("new\n")


@posix
def test_a_pipe_is_written_through(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (tmp_path / "link").symlink_to(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(pipe)
        write(tmp_path / "link")
        assert reader.read() == b"new\nnew\n"
    assert pipe.is_fifo()


@posix
def test_the_file_behind_standard_output_keeps_its_other_text(tmp_path):
    saved = os.dup(1)
    try:
        with (tmp_path / "log").open("wb") as log:
            os.dup2(log.fileno(), 1)
        os.write(1, b"before\n")
        write(tmp_path / "log")
        os.write(1, b"after\n")
    finally:
        os.dup2(saved, 1)
        os.close(saved)
    assert (tmp_path / "log").read_text() == "before\nnew\nafter\n"


@posix
def test_the_draft_is_an_ordinary_sibling(tmp_path):
    (plain := tmp_path / "plain").touch()
    with replacing(tmp_path / "out"):
        (draft,) = set(tmp_path.iterdir()) - {plain}
        assert draft.stat().st_mode == plain.stat().st_mode
    assert {path.name: path.stat().st_mode for path in tmp_path.iterdir()} == dict.fromkeys(
        ["plain", "out"], plain.stat().st_mode
    )


@posix
@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_a_replaced_file_keeps_its_permissions_and_its_draft_has_no_more(tmp_path, mode):
    (path := tmp_path / "out").touch()
    path.chmod(mode)
    with replacing(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) & ~mode == 0
    assert stat.S_IMODE(path.stat().st_mode) == mode
