import json

import pytest


@pytest.fixture
def simulate(cli, tmp_path):
    def run(text, flags):
        (tmp_path / "trace").write_text(text)
        return cli("dhproxy", "simulate", tmp_path / "trace", *flags.split())

    return run


TABLE_1 = "2\n1\n2\n1\n2\n1\n"
TIMED = "time,key,size,fetch_seconds\n0,a,600,0.2\n0.15,a,600,\n1,b,600,\n2,a,600,\n"


def test_json_holds_the_first_policy_at_the_top_and_all_in_results(simulate):
    code, out, _ = simulate(
        TABLE_1, "-k 1 -Z 2 --initial 1 --policy lru,fifo --policy belady --json"
    )
    result = json.loads(out)
    figures = [result[n] for n in ("requests", "hits", "delayed_hits", "misses", "total_latency")]
    assert (code, figures) == (0, [6, 3, 0, 3, 6])
    assert [row["policy"] for row in result["results"]] == ["lru", "fifo", "belady"]
    assert result["results"][1]["total_latency"] == 4


def test_steps_shows_the_papers_table_1(simulate):
    _, out, _ = simulate(TABLE_1, "-k 1 -Z 2 --initial 1 --policy fifo --steps")
    assert [line.split() for line in out.splitlines()[1:9]] == [
        ["step", "request", "eviction", "cache", "status", "latency"],
        ["0", "-", "-", "{1}", "-", "-"],
        ["1", "2", "-", "{1}", "miss", "2"],
        ["2", "1", "-", "{1}", "hit", "0"],
        ["3", "2", "1", "{2}", "hit", "0"],
        ["4", "1", "-", "{2}", "miss", "2"],
        ["5", "2", "-", "{2}", "hit", "0"],
        ["6", "1", "2", "{1}", "hit", "0"],
    ]


def test_steps_as_json_with_an_idle_step(simulate):
    steps = json.loads(simulate("0;a\n\n2;a\n", "-k 1 -Z 3 --steps --json")[1])["steps"]
    assert [(step["request"], step["status"], step["latency"]) for step in steps] == [
        ("a", "miss", 3),
        (None, None, 0),
        ("a", "delayed_hit", 1),
    ]


def test_keys_stay_text(simulate):
    _, out, _ = simulate('{"key": "[red]\\u001b[2J"}\n' * 2, "-k 1 -Z 1 --steps")
    assert "{[red]\\x1b[2J}" in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("flags", "seconds"),
    [
        ("", 0.45),
        ("--delay 500ms", 0.75),
        ("--delay 500ms --fetch-column none", 1.35),
        ("--max-bytes 1KiB", 0.65),
        ("--max-bytes 2KiB", 0.45),
        ("--max-bytes 2KiB --entry-overhead", 0.65),
        ("--max-object-bytes 1", 0.65),
        ("--ttl 1s", 0.65),
        ("--rate 1", 0.4),
    ],
)
def test_real_times(simulate, flags, seconds):
    result = json.loads(simulate(TIMED, f"-k 2 --json {flags}")[1])
    assert (result["unit"], result["total_latency"]) == ("seconds", seconds)


def test_the_table_compares_policies_with_the_first(simulate):
    _, out, _ = simulate(TIMED, "-k 1 --policy lru,belady")
    assert " ".join(out.splitlines()[3].split()) == "belady 1 1 2 450 ms 112 ms 200 ms -30.8%"


def test_waiting_is_split_by_cause(simulate):
    _, out, _ = simulate(TIMED + "4,a,600,\n", "-k 1 --ttl 2s")
    assert [" ".join(line.split()) for line in out.splitlines()[-2:]] == [
        "waiting by cause first request eviction expiry fetches",
        "lru 52.9% 0.0% 47.1% 4",
    ]
    assert "lru 69.2% 30.8% 0.0% 3" in " ".join(simulate(TIMED, "-k 1")[1].split())


def test_fetching_ahead_follows_a_logs_referers(simulate):
    line = '10.0.0.{} - - [01/Jul/2025:0{}:00:0{} +0000] "GET {} HTTP/1.1" 200 9 "{}" "curl"\n'
    log = "".join(
        line.format(1, hour, 0, "/", "-")
        + line.format(2, hour, 1, "/a.css", "https://example.org/")
        for hour in range(5)
    )
    result = json.loads(simulate(log, "-k 9 --delay 200ms --ttl 1m --fetch-ahead 25% --json")[1])
    counts = [result[name] for name in ("misses", "fetches", "fetches_ahead", "fetches_ahead_used")]
    assert (counts, result["fetch_ahead"]) == ([6, 10, 4, 4], 0.25)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (TABLE_1, "-k 0 -Z 1", "1 or more"),
        (TABLE_1, "-k 1 -Z 0", "1 or more"),
        (TABLE_1, "-k 1 -Z 1 --fetch-ahead 25%", "drop one or the other"),
        (TIMED, "-k 1 --fetch-ahead 0.25", "is not a percentage"),
        (TABLE_1, "-k 1", "say how long a fetch takes"),
        (TABLE_1, "-k 1 -Z 1 --delay 1s", "drop one or the other"),
        (TABLE_1, "-k 1 -Z 1 --max-bytes 1MiB", "drop one or the other"),
        (TABLE_1, "-k 1 --delay 1s --steps", "give -Z"),
        (TABLE_1, "-k 1 --delay 1s", "--rate"),
        (TABLE_1, "-k 1 --delay 1s --rate nan", "requests a second"),
        (TABLE_1, "-k 1 --delay 1s --rate 1 --max-bytes 1MiB", "needs sizes"),
        (TIMED, "-k 1 -Z 1 --ttl 0", "--ttl works on real times"),
        (TIMED, "-k 1 --max-bytes 0", "holds nothing"),
        (TABLE_1, "-k 1 -Z 1 --initial a,b", "k is 1"),
        (TABLE_1, "-k 3 -Z 1 --initial a,,b", "empty name"),
        (TABLE_1, "-k 1 -Z 1 --policy lru,nope", "no policy 'nope'"),
        ("", "-k 1 -Z 1", "empty"),
        pytest.param(
            "\n".join(map(str, range(2000))), "-k 2000 -Z 1 --steps", "--limit", id="steps"
        ),
    ],
)
def test_bad_input_gets_one_line(simulate, text, flags, message):
    code, out, err = simulate(text, flags)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
