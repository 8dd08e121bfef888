import json
import random
import shlex

import pytest

from dhproxy.server.config.settings import Settings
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
        "The largest cause of waiting is first requests: 100%, beside eviction 0% and expiry 0%.",
        "No setting saves a page's first request.",
        "mean waiting fetches",
        "lru with k=2 125 ms",
        "--policy fifo 125 ms +0.0% +0.0%",
        "4 requests; latency as mean / p99",
        "k bytes lru fifo",
        "1 1.88 KiB 175 ms / 200 ms 175 ms / 200 ms",
        "2 3.76 KiB 125 ms / 200 ms 125 ms / 200 ms <- advised",
        "More cache stops paying at k=2: no k saves another 5%. "
        "The lowest mean at any k is 125 ms.",
        "That holds all 2 pages of this trace; a longer one may call for more.",
        "At that size nothing beats lru: a mean of 125 ms.",
        "Under lru, delayed hits are 20.0% of all waiting.",
        "At that size the entries take up to 3.76 KiB.",
        "The hit ratio would be 50.0%, delayed hits included.",
        "No page expires in this simulation; --ttl gives them a lifetime.",
        "dhproxy serve --origin URL --policy lru -k 2",
    ]


LOOP = "time,key,fetch_seconds\n" + "".join(f"{t}.5,{t % 10},0.2\n" for t in range(500))


def every_second(pages, requests=2000):
    keys = random.Random(0).choices(range(pages), [1 / (n + 1) for n in range(pages)], k=requests)
    return "time,key,fetch_seconds\n" + "".join(f"{t}.5,{k},0.2\n" for t, k in enumerate(keys))


@pytest.mark.parametrize(
    ("flags", "text", "cause", "setting"),
    [
        ("--ttl 30s", every_second(20), "expiry", "--fetch-ahead 25% cuts"),
        ("-k 2 --policy lru", every_second(20), "eviction", "-k 20 cuts"),
        ("-k 9 --policy lru,w-tinylfu", LOOP, "eviction", "--policy w-tinylfu cuts"),
        ("--ttl 0.1s", every_second(2000), "expiry", "Only a longer lifetime"),
    ],
    ids=lambda value: value[:20],
)
def test_it_leads_with_the_largest_cause_and_what_cuts_it(advise, flags, text, cause, setting):
    first, second, *_ = advise(flags, text)[1].splitlines()
    assert first.startswith(f"The largest cause of waiting is {cause}:")
    assert second.startswith(setting)


@pytest.mark.parametrize(
    ("flags", "said"), [("--ttl 30s", True), ("--ttl 30s --fetch-ahead 25%", False), ("", False)]
)
def test_it_says_when_the_command_lacks_the_budget_that_it_led_with(advise, flags, said):
    out = advise(f"--policy lru {flags}", every_second(20))[1]
    assert ("advise again with --fetch-ahead 25%" in out) == said


def test_each_remedy_is_what_simulate_gives(advise, cli):
    result = json.loads(advise("-k 8 --ttl 30s --policy lru,lfu --json", every_second(20))[1])
    flags = ["-k 20", "--policy lfu", "--stale-while-revalidate 30s"]
    flags += ["--fetch-ahead 10%", "--fetch-ahead 25%"]
    for remedy, flag in zip(result["remedies"], flags, strict=True):
        words = f"simulate trace --ttl 30s --json {flag} {'-k 8' * ('-k' not in flag)}".split()
        simulated = json.loads(cli("dhproxy", *words)[1])
        assert remedy["total_latency"] == simulated["total_latency"]
        assert remedy["extra_fetches"] == simulated["fetches"] / result["plain"]["fetches"] - 1
    assert sum(result["causes"].values()) == pytest.approx(1)


def test_a_given_budget_is_in_every_trial_and_the_command(advise):
    flags = "--ttl 30s --policy lru --fetch-ahead 7% --json --plot a.svg"
    result = json.loads(advise(flags, every_second(20))[1])
    assert result["command"].endswith(" --fetch-ahead 7%")
    assert all(row["fetches_ahead"] for row in result["results"])
    assert result["best"]["total_latency"] < result["plain"]["total_latency"]


def test_json_with_the_default_policies(advise):
    result = json.loads(advise("-k 3 -k 2 --json")[1])
    assert [row["policy"] for row in result["results"]] == [
        *["lru", "lru-mad", "s3fifo", "adaptive"] * 2
    ]
    assert (result["enough_k"], result["delayed_hit_share"]) == (2, pytest.approx(0.2))
    assert (result["best"]["mean_latency"], result["best"]["p99_latency"]) == (0.125, 0.2)


def test_on_a_long_trace_runs_that_were_left_out_are_dashes(advise, monkeypatch):
    monkeypatch.setattr("dhproxy.lab.advice.study._LONG_TRACE", 0)
    keys = "".join(f"{n % 40}\n" for n in range(400))
    flags = "--policy lru,fifo --rate 1 --delay 1ms"
    code, out, err = advise(f"{flags} --plot advice.svg", keys)
    table = out[out.index("400 requests") :].splitlines()
    assert [line.endswith(" -") for line in table[2:5]] == [True, False, False]
    assert (code, "the trace is long" in err) == (0, True)
    assert " -\n" not in advise(f"{flags} -k 10,20,50", keys)[1]


def test_it_says_when_the_largest_size_is_too_small(advise):
    assert "still pays at k=1, the largest tried" in advise("-k 1 --policy lru")[1]


@pytest.mark.parametrize(("pages", "warned"), [(90, True), (40, False)])
def test_it_warns_of_a_trace_that_is_mostly_first_requests(advise, pages, warned):
    keys = "".join(f"{n % pages}\n" for n in range(100))
    out = advise("-k 10 --policy lru --rate 1 --delay 1ms", keys)[1]
    assert ("a longer one may call for more" in out) == warned


@pytest.mark.parametrize("flags", ["", "--max-bytes 700002001"])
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
        ("--max-disk-bytes 0", TRACE, "--max-disk-bytes is 0"),
        ("--max-object-bytes 1MiB", "a\nb\n", "--max-object-bytes needs sizes"),
        ("", "time,key,status,fetch_seconds\n0.5,a,500,1\n", "--no-cacheable-only"),
        ("--delay 1s", "a\nb\n", "--rate"),
        ("--rate 10", "a\nb\n", "--delay 200ms"),
    ],
)
def test_bad_input_gets_one_line(advise, flags, text, message):
    code, out, err = advise(f"--policy lru {flags}", text)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def advice(advise, flags, text=TRACE):
    code, out, err = advise(f"--json {flags}", text)
    assert code == 0, err
    return json.loads(out)


def flags_of(command):
    words = shlex.split(command)
    return dict(zip(words[2::2], words[3::2], strict=False))


def loop(pages, size, rounds=3):
    rows = (f"{n}.5,/{n % pages},{size},0.1\n" for n in range(pages * rounds))
    return "time,key,size,fetch_seconds\n" + "".join(rows)


def test_with_a_lifetime_the_page_misses_again(advise):
    assert advice(advise, "--policy lru --ttl 2s")["best"]["misses"] == 3
    assert advice(advise, "--policy lru --ttl 3s")["best"]["misses"] == 2


def test_the_command_names_the_origin_and_keeps_several_hosts_apart(advise):
    text = "time,url,fetch\n0.5,http://a.test/,1\n9,http://b.test/,1\n"
    assert advice(advise, "--policy lru --origin http://[::1]:80", text)["command"] == (
        "dhproxy serve --origin 'http://[::1]:80' --policy lru -k 10 --preserve-host"
    )


def test_a_rotated_set_is_one_trace(advise, cli, tmp_path):
    header, *rows = TRACE.splitlines(keepends=True)
    (tmp_path / "log").write_text("".join([header, *rows[2:]]))
    (tmp_path / "log.1").write_text("".join([header, *rows[:2]]))
    out = cli("dhproxy", "advise", "log", "log.1", "--policy", "lru", "--json")[1]
    assert json.loads(out) == advice(advise, "--policy lru")


def test_each_entry_counts_for_more_than_its_body(advise):
    assert advice(advise, "--policy lru --max-bytes 20KiB", loop(20, 10))["best"]["hits"] == 0
    assert advice(advise, "--policy lru --max-bytes 30KiB", loop(20, 10))["best"]["hits"] == 40


def test_a_cache_too_large_for_memory_is_advised_onto_disk(advise):
    result = advice(advise, "--policy lru", loop(100, 100 * 2**20))
    flags = flags_of(result["command"])
    assert (flags["--max-disk-bytes"], result["best"]["hits"]) == ("16GiB", 200)
    assert flags.keys() == {"--origin", "--policy", "-k", "--cache-dir", "--max-disk-bytes"}
    in_memory = advice(advise, "--policy lru --max-bytes 16GiB", loop(100, 100 * 2**20))
    assert ("--cache-dir" in in_memory["command"], in_memory["disk"]) == (False, None)


@pytest.mark.parametrize("limit", ["--max-bytes 64MiB", "--max-object-bytes 1MiB"])
def test_where_a_memory_limit_costs_latency_a_disk_is_offered(advise, limit):
    text = loop(50, 2 * 2**20)
    result = advice(advise, f"--policy lru {limit}", text)
    assert (result["best"]["hits"], result["disk"]["hits"]) == (0, 100)
    assert limit in result["command"]
    assert limit in result["disk"]["command"]
    assert result["disk"]["command"] in advise(f"--policy lru {limit}", text)[1]


def test_a_disk_holds_what_the_memory_limits_would_not(advise):
    flags = "--policy lru --max-bytes 1MiB --max-object-bytes 1KiB --max-disk-bytes"
    assert advice(advise, f"{flags} 128MiB", loop(50, 2 * 2**20))["best"]["hits"] == 100
    assert advice(advise, f"{flags} 64MiB", loop(50, 2 * 2**20))["best"]["hits"] == 0


def test_no_bytes_are_advised_for_large_pages_that_never_return(advise):
    once = "".join(f"{n}.7,/video/{n},{30 * 2**20},0.1\n" for n in range(0, 300, 5))
    result = advice(advise, "--policy lru -k 200", loop(10, 1000, rounds=30) + once)
    assert result["baseline"]["peak_bytes"] > 2**30
    assert (result["best"]["hits"], "--max-bytes" in result["command"]) == (290, False)


def cdn_log(requests, *, true_times):
    """From a cache that never evicts, in the fields of Cloudflare's Logpush."""
    draw, seen, lines = random.Random(0), set(), []
    pages = range(1, 3001)
    for n, page in enumerate(draw.choices(pages, [p**-0.9 for p in pages], k=requests)):
        row = {
            "EdgeStartTimestamp": 1_700_000_000 * 10**9 + n * 10**7,
            "ClientRequestHost": "example.test",
            "ClientRequestMethod": "GET",
            "ClientRequestURI": f"/{page}",
            "EdgeResponseStatus": 200,
            "EdgeResponseBytes": 1000 + page,
            "OriginResponseDurationMs": 50 + page * 37 % 400,
        }
        if not true_times:
            row["CacheCacheStatus"] = "hit" if page in seen else "miss"
            if page in seen:
                row["OriginResponseDurationMs"] = n % 2
        seen.add(page)
        lines.append(json.dumps(row))
        if not true_times and n % 50 == 0:
            passed = {"ClientRequestURI": "/cart", "CacheCacheStatus": "dynamic"}
            lines.append(json.dumps(row | passed | {"OriginResponseDurationMs": 900}))
    return "\n".join(lines)


def test_a_cdn_log_gets_the_advice_that_the_true_fetch_times_would(advise):
    flags = "--policy lru,s3fifo"
    logged = advice(advise, flags, cdn_log(20_000, true_times=False))
    true = advice(advise, flags, cdn_log(20_000, true_times=True))
    assert (logged["results"], logged["command"]) == (true["results"], true["command"])
    assert logged["best"]["k"] >= 2000
    assert logged["left_out"] == {"passed by the log's cache": 400}
    assert logged["logged_hit_ratio"] == pytest.approx(1 - logged["distinct_keys"] / 20_000)


@pytest.mark.parametrize("most_rows", [10**9, 15_000], ids=["in memory", "while reading"])
def test_a_long_trace_is_sampled_and_the_error_stated(advise, monkeypatch, most_rows):
    monkeypatch.setattr("dhproxy.lab.advice.estimate.SAMPLE_REQUESTS", 5000)
    monkeypatch.setattr("dhproxy.lab.advice.thinning.MOST_ROWS", most_rows)
    pages = range(1, 20_001)
    keys = random.Random(0).choices(pages, [page**-0.7 for page in pages], k=40_000)
    text, flags = "\n".join(map(str, keys)), "--policy lru -k 2000 --rate 500 --delay 100ms"
    sampled = advice(advise, flags, text)["best"]
    whole = advice(advise, f"{flags} --no-sample", text)["best"]
    assert (whole["sample_ratio"], whole["sampling_error"], sampled["requests"]) == (1, 0, 40_000)
    assert sampled["sample_ratio"] <= 1 / 4
    assert 0 < abs(sampled["mean_latency"] / whole["mean_latency"] - 1) < sampled["sampling_error"]
    assert f"within about {sampled['sampling_error']:.1%}" in advise(flags, text)[1]


def test_an_origin_that_serve_would_refuse_is_pointed_out(advise):
    assert "serve will refuse" in advise("-k 1 --origin localhost:8000")[2]
    assert "refuse" not in advise("-k 1 --origin http://localhost:8000")[2]


def test_a_delay_that_outlasts_the_trace_is_pointed_out(advise):
    assert "a bare number is seconds" in advise("-k 1 --fetch-column none --delay 200")[2]
    assert "bare number" not in advise("-k 1 --fetch-column none --delay 200ms")[2]
