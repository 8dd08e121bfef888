import json

import pytest

from tests.traces.helpers import NOON, log_line


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "access.log"
    path.write_text(log_line("GET /b HTTP/1.1", 2) + log_line(second=1) + log_line(second=3))
    return path


@pytest.mark.parametrize("output", [[], ["-"], ["-o", "-"]])
def test_a_log_becomes_a_table_in_time_order(cli, log, output):
    code, out, _ = cli("dhproxy", "trace", "convert", log, *output, "--limit", "2")
    assert (code, out) == (0, f"time,key,size\n{NOON + 1}.0,/a,5\n{NOON + 2}.0,/b,5\n")


def test_json_reports_the_file_and_its_losses(cli, log, tmp_path):
    output = tmp_path / "top.txt"
    _, out, _ = cli("dhproxy", "trace", "convert", log, output, "--top-pages", "1", "--json")
    result = json.loads(out)
    assert (result["requests"], output.read_text()) == (2, "/a\n/a\n")
    assert "times, sizes" in result["notes"][0]


def test_json_and_the_trace_cannot_share_stdout(cli, log):
    assert cli("dhproxy", "trace", "convert", log, "--json")[:2] == (2, "")


def test_neither_the_input_nor_an_old_output_is_lost(cli, log, tmp_path):
    before = log.read_text()
    (tmp_path / "link").symlink_to(log)
    assert cli("dhproxy", "trace", "convert", log, tmp_path / "link")[0] == 2
    assert cli("dhproxy", "trace", "convert", tmp_path / "missing", log)[0] == 2
    assert log.read_text() == before
