import csv
import json

import pytest

from tests.loadgen.helpers import completed, run_of, save

KEYS = ["=1+1", "[bold]a[/x] :smile:", "\x1b[2J", "a,\n\udcff", "<script>"]


@pytest.fixture
def records(tmp_path):
    run = run_of([completed(at, key, "miss", 0.2) for at, key in enumerate(KEYS)], name="@ours")
    return save(run, tmp_path / "ours.jsonl")


def test_runs_stand_side_by_side_and_keys_stay_text(cli, records, tmp_path):
    theirs = save(run_of([completed(0, "a", "hit", 0.003)], name="theirs"), tmp_path / "theirs")
    code, out, _ = cli("loadgen", "report", records, theirs)
    assert code == 0
    assert ["mean", "200", "ms", "3", "ms"] in [line.split() for line in out.splitlines()]
    assert KEYS[1] in out
    assert "\x1b" not in out


def test_json_page_and_sheet_come_from_one_call(cli, records, tmp_path):
    page, sheet = tmp_path / "a.html", tmp_path / "a.csv"
    _, out, _ = cli("loadgen", "report", records, "--json", "--html", page, "--csv", sheet)
    assert [run["outcomes"]["miss"] for run in json.loads(out)["runs"]] == [5]
    assert ">=1+1<" in page.read_text()
    assert ">&lt;script&gt;<" in page.read_text()
    with sheet.open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0]["run"], rows[0]["key"], rows[4]["key"]) == ("'@ours", "'=1+1", "<script>")


def test_runs_of_one_name_go_by_their_paths(cli, records, tmp_path):
    again = tmp_path / "again.jsonl"
    again.write_bytes(records.read_bytes())
    runs = json.loads(cli("loadgen", "report", records, again, "--json")[1])["runs"]
    assert [run["name"] for run in runs] == [str(records), str(again)]


def test_bad_files_get_one_line_and_nothing_is_lost(cli, records, tmp_path):
    before, page = records.read_bytes(), tmp_path / "a.html"
    for words, message in (
        ([tmp_path / "missing"], "no such file"),
        ([tmp_path], "is a directory"),
        ([records, "--html", records], "also an input"),
        ([records, "--html", page, "--csv", tmp_path / "no" / "a.csv"], "cannot be written"),
        ([records, "--csv", tmp_path / "a", "--html", tmp_path / "a"], "both name"),
    ):
        code, out, err = cli("loadgen", "report", *words)
        assert (code, out, err.count("\n")) == (2, "", 1)
        assert message in err
    assert records.read_bytes() == before
    assert not page.exists()


def test_every_output_says_that_a_run_of_404s_is_not_ranked(cli, tmp_path):
    good = [completed(at, "a", "miss", 0.2) for at in range(3)]
    bad = [record._replace(status=404, latency=0.002) for record in good]
    paths = [save(run_of(r, name=n), tmp_path / n) for n, r in (("good", good), ("bad", bad))]
    page = tmp_path / "a.html"
    out = cli("loadgen", "report", *paths, "--html", page)[1]
    (said,) = json.loads(cli("loadgen", "report", *paths, "--json")[1])["verdicts"]
    assert "not ranked" in said
    assert said in out
    assert said in page.read_text()
