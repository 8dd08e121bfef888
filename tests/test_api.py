import re
import subprocess
import sys
from pathlib import Path

import pytest

import dhproxy

MANUAL = (Path(__file__).parents[1] / "docs/lab.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", MANUAL, re.M | re.S)


def test_the_manuals_examples_print_what_it_shows(tmp_path):
    def shell(command):
        setup = f'python() {{ "{sys.executable}" "$@"; }}; dhproxy() {{ python -m dhproxy "$@"; }}'
        script = f"{setup}; exec 2>&1; {command}"
        return subprocess.check_output(script, shell=True, cwd=tmp_path, text=True)

    sessions = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks("console")), re.M)
    for command, output in sessions:
        assert shell(command) == output
    [program], [output] = blocks("python"), blocks("text")
    (tmp_path / "rarest.py").write_text(program)
    assert shell("python rarest.py") == output
    latency = re.search(r"rarest (\d+)", output)[1]
    assert shell("dhproxy sweep small.txt -k 2 -Z 3 --policy rarest:Rarest").split()[-1] == latency


@pytest.mark.parametrize("name", dhproxy.__all__)
def test_each_export_exists_and_is_documented(name):
    assert getattr(dhproxy, name).__name__ == name
    assert name in dir(dhproxy)
    assert f"`{name}" in MANUAL.partition("## Python API")[2]


def test_other_names_are_absent():
    assert not hasattr(dhproxy, "make_policy")


@pytest.mark.parametrize(
    ("statement", "absent"),
    [("import dhproxy", "dhproxy[.]"), ("from dhproxy import *", "highspy|numpy|aiohttp|cyclopts")],
)
def test_importing_is_light(statement, absent):
    program = f"{statement}; import sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "dhproxy" in modules
    assert not list(filter(re.compile(absent).match, modules))


@pytest.mark.parametrize("run", [dhproxy.simulate, dhproxy.optimum])
def test_keys_may_be_a_trace_or_any_iterable_but_not_a_path(run):
    keys = list("abacabdca")
    for same in (dhproxy.Trace(keys), iter(keys), tuple(keys)):
        assert run(same, k=2, Z=2) == run(keys, k=2, Z=2)
    for path in ("trace.txt", Path("trace.txt")):
        with pytest.raises(dhproxy.InputError, match="read_trace"):
            run(path, k=2, Z=2)
