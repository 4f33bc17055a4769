"""Outputs are written whole or not at all."""

import pytest

from torch_subucb._files import PARTIAL, write_together, write_whole


def contents(folder):
    return {str(x.relative_to(folder)): x.read_text() for x in folder.rglob("*") if x.is_file()}


def writer(text, *, fails=False):
    def write(stage):
        (stage / "model").mkdir()
        (stage / "model" / text).write_text(text)
        if fails:
            raise OSError("No space left on device")
        (stage / "metrics").write_text(text)

    return write


def test_outputs_are_replaced_together_or_left_alone(tmp_path):
    names = ["model", "stale", "metrics"]
    (tmp_path / "stale").write_text("0")
    write_together(tmp_path, names, writer("1"))
    with pytest.raises(OSError, match=r"No space left.*intact"):
        write_together(tmp_path, names, writer("2", fails=True))
    assert contents(tmp_path) == {"model/1": "1", "metrics": "1"}
    write_together(tmp_path, names, writer("3"))
    assert contents(tmp_path) == {"model/3": "3", "metrics": "3"}


def test_a_second_writer_is_refused(tmp_path):
    def write(path):
        path.write_text("first")
        with pytest.raises(OSError, match="Another process"):
            write_whole(tmp_path / "a", lambda other: other.write_text("second"))

    write_whole(tmp_path / "a", write)
    assert contents(tmp_path) == {"a": "first"}


def test_what_a_killed_writer_left_is_removed(tmp_path):
    (tmp_path / f"{PARTIAL}a").mkdir()
    (tmp_path / f"{PARTIAL}a" / "a").write_text("half")
    write_whole(tmp_path / "a", lambda path: path.write_text("whole"))
    assert contents(tmp_path) == {"a": "whole"}


def test_an_empty_folder_is_filled_from_inside(tmp_path):
    """It may be a mount, whose parent cannot be written to."""

    def write(path):
        assert path.is_relative_to(tmp_path)
        path.mkdir()
        (path / "a").write_text("1")

    before = tmp_path.stat().st_ino
    write_whole(tmp_path, write)
    assert (contents(tmp_path), tmp_path.stat().st_ino) == ({"a": "1"}, before)
