import json
import shlex

import pytest

from dhproxy.server.settings import Settings
from dhproxy.units import parse_size

# a misses, and is joined with 100 ms left. With room for one page it misses again after b.
TRACE = "time,key,size,fetch_seconds\n0,a,600,0.2\n0.1,a,600,\n1,b,600,0.2\n2,a,600,\n"


@pytest.fixture
def advise(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(flags, text=TRACE, name="trace"):
        (tmp_path / name).write_text(text)
        return cli("dhproxy", "advise", name, *flags.split())

    return run


def test_the_report(advise):
    code, out, _ = advise("-k 1,2 --policy lru,fifo")
    assert code == 0
    assert [" ".join(line.split()) for line in out.splitlines() if line] == [
        "4 requests; latency as mean / p99",
        "k lru fifo",
        "1 175 ms / 200 ms 175 ms / 200 ms",
        "2 125 ms / 200 ms 125 ms / 200 ms <- advised",
        "More cache stops paying at k=2: no k saves another 5%. "
        "The lowest mean at any k is 125 ms.",
        "That holds all 2 pages of this trace; a longer one may call for more.",
        "At that size nothing beats lru: a mean of 125 ms.",
        "Under lru, delayed hits are 20.0% of all waiting.",
        "dhproxy serve --origin URL --policy lru -k 2",
    ]


def test_json_with_the_default_policies(advise):
    result = json.loads(advise("-k 3 -k 2 --json")[1])
    assert [row["policy"] for row in result["results"]] == [
        *["lru", "lru-mad", "s3fifo", "adaptive"] * 2
    ]
    assert (result["enough_k"], result["delayed_hit_share"]) == (2, pytest.approx(0.2))
    assert (result["best"]["mean_latency"], result["best"]["p99_latency"]) == (0.125, 0.2)


def test_on_a_long_trace_runs_that_were_left_out_are_dashes(advise, monkeypatch):
    monkeypatch.setattr("dhproxy.lab.advice._LONG_TRACE", 0)
    keys = "".join(f"{n % 40}\n" for n in range(400))
    flags = "--policy lru,fifo --rate 1 --delay 1ms"
    code, out, err = advise(f"{flags} --plot advice.svg", keys)
    assert [line.endswith(" -") for line in out.splitlines()[2:5]] == [True, False, False]
    assert (code, "the trace is long" in err) == (0, True)
    assert " -\n" not in advise(f"{flags} -k 10,20,50", keys)[1]


def test_it_says_when_the_largest_size_is_too_small(advise):
    assert "still pays at k=1, the largest tried" in advise("-k 1 --policy lru")[1]


@pytest.mark.parametrize(("pages", "warned"), [(90, True), (40, False)])
def test_it_warns_of_a_trace_that_is_mostly_first_requests(advise, pages, warned):
    keys = "".join(f"{n % pages}\n" for n in range(100))
    out = advise("-k 10 --policy lru --rate 1 --delay 1ms", keys)[1]
    assert ("a longer one may call for more" in out) == warned


@pytest.mark.parametrize("flags", ["", "--max-bytes 700000001"])
def test_the_command_makes_room_for_what_was_simulated(advise, flags):
    size = 700_000_000
    result = json.loads(advise(f"--policy lru --json {flags}", TRACE.replace("600", str(size)))[1])
    words = shlex.split(result["command"])
    given = dict(zip(words[2::2], words[3::2], strict=True))
    ceiling = parse_size(given["--max-bytes"])
    assert ceiling == result["best"]["max_bytes"] > Settings.max_bytes
    assert size <= parse_size(given["--max-object-bytes"]) <= ceiling


def test_an_instant_origin(advise):
    code, out, _ = advise("--policy lru --delay 0 --fetch-column none --plot a.png")
    assert (code, "are 0.0% of all waiting" in out) == (0, True)


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml")])
def test_the_plot(advise, tmp_path, name, start):
    assert advise(f"--policy lru --plot {name}")[0] == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_bad_input_leaves_files_alone(advise, tmp_path):
    (tmp_path / "old.png").write_text("old")
    assert advise("--policy lru --plot old.png", "")[0] == 2
    assert (tmp_path / "old.png").read_text() == "old"
    assert advise("--policy lru --plot trace.svg", name="trace.svg")[0] == 2
    assert (tmp_path / "trace.svg").read_text() == TRACE


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        ("-k 10,0", TRACE, "-k: '0' must be"),
        ("--policy belady", TRACE, "can only be simulated"),
        ("--plot a.gif", TRACE, "must end in one of .png, .svg, .pdf"),
        ("--plot nowhere/a.png", TRACE, "cannot be written"),
        ("--delay 1s", "a\nb\n", "--rate"),
        ("--rate 10", "a\nb\n", "--delay 200ms"),
    ],
)
def test_bad_input_gets_one_line(advise, flags, text, message):
    code, out, err = advise(f"--policy lru {flags}", text)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
