"""Where output files go."""

import os
import stat

import pytest

from jlm._text import replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs named pipes and permission bits")


def write(path):
    with replacing(path) as file:
        file.write("new\n")


def test_a_pipe_is_written_through(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (tmp_path / "link").symlink_to(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(pipe)
        write(tmp_path / "link")
        assert reader.read() == b"new\nnew\n"
    assert pipe.is_fifo()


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


def test_the_draft_is_an_ordinary_sibling(tmp_path):
    (plain := tmp_path / "plain").touch()
    with replacing(tmp_path / "out"):
        (draft,) = set(tmp_path.iterdir()) - {plain}
        assert draft.stat().st_mode == plain.stat().st_mode
    assert {path.name: path.stat().st_mode for path in tmp_path.iterdir()} == dict.fromkeys(
        ["plain", "out"], plain.stat().st_mode
    )


@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_a_replaced_file_keeps_its_permissions_and_its_draft_has_no_more(tmp_path, mode):
    (path := tmp_path / "out").touch()
    path.chmod(mode)
    with replacing(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) & ~mode == 0
    assert stat.S_IMODE(path.stat().st_mode) == mode
