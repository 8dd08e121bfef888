from dhproxy.traces.read import read_trace
from dhproxy.traces.zipf import zipf_trace


def test_the_default_is_the_papers_trace_one_key_a_line(cli):
    code, out, _ = cli("dhproxy", "trace", "zipf")
    assert (code, out.splitlines()) == (0, zipf_trace(5000, 1.3).keys)


def test_every_setting_reaches_the_file(cli, tmp_path):
    flags = ["-n", 50, "--alpha", 0.9, "--seed", 3, "--pages", 20, "--rate", 100, "--burst", 2]
    assert cli("dhproxy", "trace", "zipf", *flags, "-o", tmp_path / "t.csv.gz")[0] == 0
    written = read_trace(tmp_path / "t.csv.gz")
    expected = zipf_trace(50, 0.9, seed=3, pages=20, rate=100, burst=2)
    assert (written.keys, written.times) == (expected.keys, expected.times)
