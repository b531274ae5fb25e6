"""The examples and the manual's code run."""

import re
import runpy
import shlex
import sys
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jlm
from jlm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning", "error:.* failed in .* trials")

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run_script(monkeypatch, path, *arguments):
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [path.name, "--quick", *arguments])
    runpy.run_path(str(path), run_name="__main__")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda path: path.stem)
def test_examples(script, monkeypatch, tmp_path):
    run_script(monkeypatch, script)
    assert list(tmp_path.glob("output/*.png"))


@pytest.mark.parametrize(
    ("script", "cases", "expected"),
    [
        ("accuracy", ["markov", "damage"], "cells missing"),
        ("inputs", ["shapes", "generated"], "the worst is"),
        ("structure", ["episodes"], "20,000 rows"),
        ("noise", ["outliers"], "50% gross"),
        ("speed", ["scs"], "dense affinity"),
    ],
)
def test_benchmarks(script, cases, expected, monkeypatch, capsys):
    run_script(monkeypatch, ROOT / f"examples/benchmarks/{script}.py", *cases)
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_python_in_the_manual(page):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, namespace)
    assert "jlm" in namespace


def test_commands_in_the_manual(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    commands = re.findall(
        r"^jlm ((?:fit|apply) examples.*|apply \S+ examples.*)",
        (ROOT / "docs/command.md").read_text().replace("\\\n", ""),
        re.MULTILINE,
    )
    assert [main(shlex.split(command)) for command in commands] == [0, 0]


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text()
    names = [*jlm.__all__, *jlm.crb.__all__, *jlm.plot.__all__, *jlm.datasets.__all__]
    assert all(getattr(jlm, name) for name in jlm.__all__)
    assert [name for name in names if not re.search(rf"`(\w+\.)*{name}\b", reference)] == []
    assert jlm.__version__ == version("jlm-toolkit")
