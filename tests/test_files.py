import os

import pytest

from dhproxy.errors import InputError
from dhproxy.files import check_writable, make_directory, refuse_to_overwrite, write_file


def test_checking_changes_nothing(tmp_path):
    (tmp_path / "old").write_text("kept")
    check_writable(tmp_path / "old")
    check_writable(tmp_path / "new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old": "kept"}


@pytest.mark.parametrize("name", [".", "absent/file", "file/below", "loop", "x" * 300], ids=len)
def test_a_path_that_cannot_be_written(tmp_path, name):
    (tmp_path / "file").touch()
    (tmp_path / "loop").symlink_to("loop")
    for attempt in (check_writable, lambda path: write_file(path, b"")):
        with pytest.raises(InputError, match="cannot be written"):
            attempt(tmp_path / name)


def test_a_file_is_not_a_directory(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file: cannot be written"):
        make_directory(tmp_path / "file")


def test_replacing_keeps_links_and_modes(tmp_path):
    file, link = tmp_path / "file", tmp_path / "link"
    file.touch(0o600)
    link.symlink_to(file)
    write_file(link, b"new")
    assert (link.is_symlink(), file.read_bytes(), file.stat().st_mode & 0o777) == (
        True,
        b"new",
        0o600,
    )
    with pytest.raises(InputError, match="also an input"):
        refuse_to_overwrite(link, "-o", [file])


def test_a_pipe_is_written_through(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    check_writable(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, b"data")
        assert reader.read() == b"data"
