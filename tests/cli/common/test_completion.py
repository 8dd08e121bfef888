"""The script that `completion bash` prints, in an interactive bash on a terminal."""

import os
import pty
import select
import subprocess

import pytest


@pytest.fixture
def press_tab(cli, program, tmp_path):
    """A function from the start of some lines to what Tab makes of each."""

    def complete(command, lines):
        code, script, _ = cli(command, "completion", "bash")
        assert code == 0
        (tmp_path / "site-access.log").touch()
        (tmp_path / "rc").write_text(
            f'{script}\n{command}() {{ echo "{command} $*" >> completed; }}\nPS1="ready> "\n'
        )
        keyboard, terminal = pty.openpty()
        with subprocess.Popen(
            [program("bash"), "--rcfile", "rc", "-i"],
            **dict.fromkeys(("stdin", "stdout", "stderr"), terminal),
            cwd=tmp_path,
            env={"PATH": os.environ["PATH"], "HOME": str(tmp_path), "TERM": "dumb"},
            start_new_session=True,
        ) as bash:
            try:
                for line in [*(f"{command} {line}\t\n" for line in lines), ""]:
                    screen = b""
                    while b"ready> " not in screen:
                        assert select.select([keyboard], [], [], 30)[0], screen
                        screen += os.read(keyboard, 4096)
                    os.write(keyboard, line.encode())
            finally:
                bash.kill()
                os.close(keyboard)
                os.close(terminal)
        completed = (tmp_path / "completed").read_text().splitlines()
        return [line.removeprefix(f"{command} ") for line in completed]

    return complete


COMPLETIONS = {
    "dhproxy": {
        "ser": "serve",
        "serve --max-object-b": "serve --max-object-bytes",
        "serve --config site-a": "serve --config site-access.log",
        "trace zi": "trace zipf",
        "trace zipf --alp": "trace zipf --alpha",
        "simulate site-a": "simulate site-access.log",
        "completion z": "completion zsh",
        "nothing": "nothing",
    },
    "loadgen": {
        "repl": "replay",
        "replay site-a": "replay site-access.log",
        "check --free-r": "check --free-running",
    },
}


@pytest.mark.parametrize("command", COMPLETIONS)
def test_tab_completes_commands_flags_choices_and_files(press_tab, command):
    assert press_tab(command, COMPLETIONS[command]) == list(COMPLETIONS[command].values())


@pytest.mark.parametrize(
    ("shell", "words"), [("zsh", "#compdef loadgen"), ("fish", "complete -c loadgen")]
)
def test_other_shells_get_their_own_script(cli, shell, words):
    code, script, _ = cli("loadgen", "completion", shell)
    assert (code, words in script, "free-running" in script) == (0, True, True)


def test_an_unknown_shell_is_told_the_choices(cli):
    code, out, err = cli("dhproxy", "completion", "csh")
    assert (code, out, "bash" in err) == (2, "", True)
