import json

import pytest

from dhproxy.traces.merge import columns_in
from dhproxy.traces.read import read_trace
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


def test_a_set_needs_its_output_named_so_that_no_log_is_overwritten(cli, log, tmp_path):
    older = tmp_path / "access.log.1"
    older.write_text(log_line("GET /old HTTP/1.1"))
    code, _, err = cli("dhproxy", "trace", "convert", log, older)
    assert (code, "--output" in err) == (2, True)
    out = cli("dhproxy", "trace", "convert", log, older, "-o", "-", "--to", "keys")[1]
    assert out.split() == ["/old", "/a", "/b", "/a"]


@pytest.mark.parametrize("name", ["all.csv", "all.jsonl"])
def test_all_columns_come_back(cli, tmp_path, name):
    source = tmp_path / "source"
    source.write_text(
        "vhost;method;url;status;cache;range\na;HEAD;/;200;hit;\nb;GET;/;206;pass;0-1,5-6\n"
    )
    assert "--all-columns" in cli("dhproxy", "trace", "convert", source)[2]
    cli("dhproxy", "trace", "convert", source, tmp_path / name, "--all-columns")
    assert columns_in(read_trace(tmp_path / name)) == columns_in(read_trace(source))


def test_the_output_may_stand_after_flags(cli, log, tmp_path):
    cli("dhproxy", "trace", "convert", log, "--limit", "1", tmp_path / "out.txt")
    assert (tmp_path / "out.txt").read_text() == "/b\n"
