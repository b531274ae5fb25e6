import io
import subprocess
import sys
from types import SimpleNamespace

import pytest

from jlm import _progress


@pytest.mark.parametrize(
    ("verbose", "place", "drawn"),
    [
        ("auto", "log", False),
        ("auto", "log of an IPython script", False),
        ("auto", "terminal", True),
        ("auto", "notebook", True),
        (True, "log", True),
        (False, "terminal", False),
    ],
)
def test_where_bars_are_drawn(monkeypatch, verbose, place, drawn):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    shell = {"notebook": SimpleNamespace(kernel=object()), "log of an IPython script": object()}.get(place)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    with _progress.progress_bar(verbose, "fitting") as bar:
        bar.update()
    assert ("fitting" in stream.getvalue()) == drawn


def test_bars_leave_the_start_method_open_and_start_no_thread():
    script = """
import multiprocessing, threading
from jlm._progress import progress_bar
for verbose in (False, "auto", True):
    with progress_bar(verbose, "fitting") as bar:
        bar.update()
multiprocessing.set_start_method("spawn")
assert threading.active_count() == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
