import re
import subprocess
import sys

import pytest

from dhproxy.cli.main import COMMANDS


@pytest.mark.parametrize("words", [[], ["--help"], ["trace"], ["trace", "-h"]])
def test_a_list_of_commands_says_what_each_does(cli, words):
    out = cli("dhproxy", *words)[1]
    names = [path.split()[-1] for path in COMMANDS if (" " in path) == ("trace" in words)]
    assert names
    for name in names:
        assert re.search(rf"^\W*{name} +[A-Z]", out, re.M), name


def test_a_command_imports_no_other():
    program = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "
        "from dhproxy.cli.main import main; main(['trace', 'zipf', '-n', '1'])"
    )
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    commands = {target.partition(":")[0] for target in COMMANDS.values()}
    assert commands.intersection(modules) == {"dhproxy.cli.trace.zipf"}


def test_a_closed_standard_output_is_no_error(tmp_path):
    (tmp_path / "trace").write_text("a\n")
    line = f'"{sys.executable}" -m dhproxy simulate trace -k 1 -Z 1 >&-'
    run = subprocess.run(line, shell=True, cwd=tmp_path, capture_output=True, check=False)
    assert (run.returncode, run.stderr) == (0, b"")


@pytest.mark.parametrize("command", ["simulate", "opt", "phases"])
def test_one_request_is_singular(lab, command):
    assert "1 request, k=1" in lab(f"{command} trace.txt -k 1 -Z 1 --limit 1")[1]
