import gzip
import json
import subprocess
import sys

import pytest

TIMED = "time,key,size,delay\n0.0,a,10,0.5\n0.2,b,20,\nsoon,c,,\n0.1,a,10,0.7\n0.3,a,10,\n"


@pytest.fixture
def info(cli, tmp_path):
    def run(text, *flags):
        (tmp_path / "trace").write_text(text)
        return cli("dhproxy", "trace", "info", tmp_path / "trace", *flags)

    return run


def test_json_holds_the_figures_and_notes_go_to_stderr(info):
    code, out, err = info(TIMED, "--json", "--delay", "200ms", "--top", "1")
    assert code == 0
    assert json.loads(out) == {
        "format": "csv",
        "requests": 4,
        "distinct_keys": 2,
        "keys_requested_once": 1,
        "idle_steps": 0,
        "top_keys": [{"key": "a", "requests": 3}],
        "start_time": 0,
        "span_seconds": 0.3,
        "requests_per_second": pytest.approx(10),
        "peak_requests_per_second": 4,
        "total_bytes": 50,
        "mean_fetch_seconds": 0.6,
        "delay_seconds": 0.2,
        "Z": 2,
        "out_of_order": 1,
        "left_out": [{"reason": "no readable time", "rows": 1, "first_line": 4}],
        "found": ["times", "sizes", "fetch times"],
        "not_found": [
            "hosts",
            "methods",
            "statuses",
            "cache statuses",
            "ranges",
            "clients",
            "referers",
        ],
    }
    assert "left out 1 row (line 4)" in err


def test_the_delay_defaults_to_the_mean_fetch_time(info):
    lines = [" ".join(line.split()) for line in info(TIMED)[1].splitlines()]
    assert {"requests 4", "Z 6 for a delay of 600 ms", "3 75.0% a"} <= set(lines)


@pytest.mark.parametrize("text", ["a\nb\n", "time,key\n5,a\n5,b\n"])
def test_z_needs_time_between_requests(info, text):
    code, out, err = info(text, "--delay", "1s", "--json")
    assert (code, json.loads(out)["Z"]) == (0, None)
    assert "Z needs" in err


def test_a_key_cannot_drive_the_terminal(info):
    assert "\\x1b[2J" in info("\x1b[2J\n")[1]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--strict"], "line 4 would be left out"),
        (["--limit", "0"], "1 or more"),
        (["--time-unit", "weeks"], "--time-unit"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(info, flags, words):
    code, out, err = info(TIMED, *flags)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_a_mistyped_flag_is_not_taken_for_the_trace(cli):
    code, _, err = cli("dhproxy", "trace", "info", "--limt", "5", "trace.csv")
    assert code == 2
    assert "--limt is not a known flag; did you mean --limit?" in err


def test_a_dash_reads_standard_input():
    command = [sys.executable, "-m", "dhproxy", "trace", "info", "-", "--json"]
    done = subprocess.run(command, input=gzip.compress(b"a\nb\n"), capture_output=True, check=True)
    assert json.loads(done.stdout)["requests"] == 2
