import pytest
import torch

from jlm.cli import _commands, main

FIT = ["fit", "data.csv", "--inputs", "x", "--outputs", "y"]


def exhaust_the_cpu(_):
    torch.empty(2**60, dtype=torch.uint8)


def exhaust_a_gpu(_):
    raise torch.cuda.OutOfMemoryError("Tried to allocate 2 GiB")


@pytest.mark.parametrize("command", [exhaust_the_cpu, exhaust_a_gpu])
def test_a_failed_allocation_is_one_line(monkeypatch, capsys, command):
    monkeypatch.setitem(_commands.COMMANDS, "fit", command)
    assert main(FIT) == 1
    assert capsys.readouterr().err == "jlm: error: Out of memory. Fit fewer rows or regimes.\n"


def test_other_runtime_errors_keep_their_traceback(monkeypatch):
    monkeypatch.setitem(_commands.COMMANDS, "fit", lambda _: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError, match="size"):
        main(FIT)
