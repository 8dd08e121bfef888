import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dhproxy import simulate
from tests.model.instances import NOT_MONOTONE, exhaustive_optimum


def rows_of(result):
    assert result[0] == 0, result
    return json.loads(result[1])["rows"]


def test_every_combination_in_order_on_one_process_or_two(lab):
    line = "sweep trace.txt -k 2,1 -Z 1..5:4 -Z 2 --policy lru,marking --seed 3 --opt --json"
    rows = rows_of(lab(f"{line} --jobs 1"))
    assert rows == rows_of(lab(f"{line} --jobs 2"))
    assert [(row["k"], row["Z"], row["policy"]) for row in rows] == [
        (k, Z, policy) for k in (1, 2) for Z in (1, 2, 5) for policy in ("lru", "marking")
    ]
    for row in rows:
        case = NOT_MONOTONE._replace(k=row["k"], Z=row["Z"])
        latency = simulate(case.requests, **case.model, policy=row["policy"], seed=3).total_latency
        optimum = exhaustive_optimum(case)
        assert row["total_latency"] == latency
        assert row["optimum_lower"] == row["optimum_upper"] == optimum
        assert row["ratio_lower"] == row["ratio_upper"] == latency / optimum


def test_an_optimum_cut_short_is_a_range_that_no_policy_beats(lab):
    out = lab("sweep trace.txt -k 2 -Z 1 --policy lru,belady --opt --time-limit 0s --jobs 1")[1]
    assert [" ".join(line.split()) for line in out.splitlines()] == [
        "trace policy k Z hits delayed hits misses total latency optimum ratio",
        "trace lru 2 1 10 0 8 8 4 to 7 1.143 to 2.000",
        "trace belady 2 1 11 0 7 7 4 to 7 1.000 to 1.750",
    ]


def test_csv_has_the_same_rows_and_keeps_names_as_text(lab):
    shutil.copy("trace.txt", "=1+1.txt")
    rows = rows_of(lab("sweep trace.txt =1+1.txt -k 2 -Z 5 --csv out.csv --json --jobs 1"))
    written = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert written[0] == {name: "" if v is None else str(v) for name, v in rows[0].items()}
    assert (rows[1]["trace"], written[1]["trace"]) == ("=1+1", "'=1+1")


def test_traces_with_one_stem_keep_their_paths(lab):
    shutil.copy("trace.txt", "trace.keys")
    rows = rows_of(lab("sweep trace.txt trace.keys trace.txt -k 1 -Z 1 --json --jobs 1"))
    assert [row["trace"] for row in rows] == ["trace.txt", "trace.keys"]


@pytest.mark.parametrize(
    ("flags", "files"),
    [
        ("", ["latency-vs-Z.png", "ratio-vs-Z.png", "ratio-vs-Zk.png", "ratio-vs-k.png"]),
        ("--no-opt --plot-format pdf", ["latency-vs-Z.pdf"]),
    ],
)
def test_plots(lab, flags, files):
    assert lab(f"sweep trace.txt -k 1,2 -Z 1,5 --plots new/figures --jobs 1 {flags}")[0] == 0
    assert sorted(path.name for path in Path("new/figures").iterdir()) == files
    for name in files:
        assert Path("new/figures", name).read_bytes()[1:4].decode().lower() == name[-3:]


def test_the_table_survives_a_figure_that_cannot_be_written(lab):
    Path("latency-vs-Z.png").mkdir()
    code, out, err = lab("sweep trace.txt -k 2 -Z 5 --plots . --no-opt")
    assert (code, out.split()[-1]) == (2, "40")
    assert "cannot be written" in err


def test_a_slow_sweep_logs_its_progress(lab, monkeypatch):
    monkeypatch.setattr("dhproxy.cli.common.progress._QUIET_SECONDS", -1)
    lines = lab("sweep trace.txt -k 1..4 -Z 1..5 --jobs 1")[2].splitlines()
    assert lines == [f"sweep: {done} of 20 runs done" for done in range(2, 21, 2)]


def test_a_users_policy_runs_in_workers_and_its_fault_is_one_line(lab, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("swept.py").write_text(
        "from dhproxy.policies.fifo import Fifo\n"
        "class Broken(Fifo):\n"
        "    def evict(self, *arguments): return 'absent'\n"
    )
    code, out, err = lab("sweep trace.txt -k 1,2 -Z 1 --policy swept:Broken --jobs 2")
    assert (code, out, len(err.splitlines())) == (1, "", 1)
    assert "evicted 'absent'" in err


@pytest.mark.parametrize("finished", [0, 1, 3])
def test_ctrl_c_keeps_the_finished_rows(lab, monkeypatch, finished):
    line = "sweep trace.txt -k 1,2 -Z 5 --policy lru,fifo --jobs 1"
    whole = rows_of(lab(f"{line} --json"))

    def interrupted(keys, *, k, policy, **setting):
        if (k, policy) == (whole[finished]["k"], whole[finished]["policy"]):
            raise KeyboardInterrupt
        return simulate(keys, k=k, policy=policy, **setting)

    monkeypatch.setattr("dhproxy.lab.sweep.grid.simulate", interrupted)
    Path("out.csv").write_text("earlier\n")
    code, out, err = lab(f"{line} --json --csv out.csv")
    assert (code, json.loads(out)) == (130, {"rows": whole[:finished], "interrupted": True})
    assert f"{finished} of 4 rows" in err
    assert len(Path("out.csv").read_text().splitlines()) == 1 + finished
    code, out, _ = lab(f"{line} --plots figures")
    assert (code, out.count("\ntrace "), list(Path("figures").iterdir())) == (130, finished, [])


def test_a_dash_is_standard_input():
    line = [sys.executable, "-m", "dhproxy", "sweep", "-", "-k", "1", "-Z", "2", "--json"]
    [row] = json.loads(subprocess.check_output(line, input=b"a\na\n"))["rows"]
    assert row["total_latency"] == 3


def test_only_the_optimum_and_plots_need_the_extra(lab, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert lab("sweep trace.txt -k 1 -Z 1")[0] == 0
    for flags in ("--opt", "--plots figures --no-opt"):
        assert "pip install '.[lab]'" in lab(f"sweep trace.txt -k 1 -Z 1 {flags}")[2]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-k 1 -Z 1", "at least one trace"),
        ("trace.txt -k 1 -Z 1 --plot x", "--plot"),
        ("trace.txt -k 0 -Z 1", "-k: '0'"),
        ("trace.txt -k 1 -Z 1,", "-Z: ''"),
        ("trace.txt -k 1..9:0 -Z 1", "-k: '0'"),
        ("trace.txt -k 5..1 -Z 1", "upwards"),
        ("trace.txt -k 1..999999999999 -Z 1", "100,000 values"),
        ("trace.txt -k 1..1000 -Z 1..1000", "1,000,000 rows"),
        ("trace.txt -k 1 -Z 1 --jobs 100000", "--jobs"),
        ("trace.txt -k 1 -Z 1 --policy lru,absent", "no policy"),
        ("trace.txt -k 1 -Z 1 --csv trace.txt", "also an input"),
        ("trace.txt -k 1 -Z 1 --csv absent/out.csv", "cannot be written"),
        ("trace.txt -k 1 -Z 1 --plots trace.txt", "cannot be written"),
        ("absent -k 1 -Z 1 --csv trace.txt --plots figures", "absent: cannot be read"),
    ],
)
def test_refusals(refusal, flags, words):
    assert words in refusal(f"sweep {flags}")


TIMED = "time,key,size\n" + "".join(f"{t}.5,{t * t % 7},{100 * (t * t % 7)}\n" for t in range(99))


def test_on_real_times_each_row_is_what_simulate_gives(lab):
    Path("timed.csv").write_text(TIMED)
    fixed = "timed.csv --max-bytes 650 --json"
    varied = "-k 2,9 --delay 200ms,2s --ttl 9s,1m --fetch-ahead 0%,25% --jobs 1"
    rows = rows_of(lab(f"sweep {fixed} {varied} --csv out.csv --plots plots"))
    assert len(rows) == len(Path("out.csv").read_text().splitlines()) - 1 == 16
    assert [path.name for path in Path("plots").iterdir()] == ["latency-vs-k.png"]
    for row in rows:
        flags = "-k {k} --delay {delay} --ttl {ttl} --fetch-ahead {fetch_ahead:.0%}".format(**row)
        [alone] = json.loads(lab(f"simulate {fixed} {flags}")[1])["results"]
        assert alone.items() <= row.items()


@pytest.mark.parametrize("clock", ["-Z 2 --opt", "--rate 1 --delay 2s"])
def test_several_seeds_and_their_spread(lab, clock):
    line = f"sweep trace.txt -k 3 {clock} --policy lru,marking --jobs 1"
    result = json.loads(lab(f"{line} --seed 5 --seeds 8 --json --plots plots")[1])
    alone = [rows_of(lab(f"{line} --seed {seed} --json"))[1] for seed in range(5, 13)]
    totals = [row["total_latency"] for row in alone]
    assert [row["total_latency"] for row in result["rows"][8:]] == totals
    assert [row["seed"] for row in result["rows"][8:]] == [*range(5, 13)]
    lru, marking = result["spread"]
    assert lru["stdev"] == 0 < marking["stdev"]
    assert (marking["min"], marking["mean"]) == (min(totals), sum(totals) / 8)
    head, _, last = lab(f"{line} --seed 5 --seeds 8")[1].splitlines()
    assert ("stdev" in head, f"to {max(totals):g}" in last) == (True, True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "say how long a fetch takes"),
        ("-Z 2 --ttl 1m", "drop one or the other"),
        ("--delay 1s --opt", "give -Z"),
        ("--delay 1s,soon", "--delay: 'soon' is not a duration"),
        ("--delay 1s --plots plots", "has no times"),
        ("-Z 2 --seeds 1000000", "split it"),
    ],
)
def test_refusals_of_real_times_and_seeds(refusal, flags, words):
    assert words in refusal(f"sweep trace.txt -k 2 {flags}")
