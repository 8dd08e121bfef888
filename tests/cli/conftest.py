from pathlib import Path

import pytest

from tests.model.instances import NOT_MONOTONE


@pytest.fixture
def lab(cli, tmp_path, monkeypatch):
    """Run a `dhproxy` command line in a new directory that holds only `trace.txt`."""
    monkeypatch.chdir(tmp_path)
    Path("trace.txt").write_text("\n".join(NOT_MONOTONE.requests))
    return lambda line: cli("dhproxy", *line.split())


@pytest.fixture
def refusal(lab):
    """The one line with which a command line is refused. No file may change."""

    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def run(line):
        before = files()
        code, out, err = lab(line)
        assert (code, out, len(err.splitlines()), files()) == (2, "", 1, before), err
        return err

    return run
