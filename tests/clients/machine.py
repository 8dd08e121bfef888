"""A machine with an empty home folder, whose programs know of no server but those they are told."""

import os
import subprocess
import sys
from pathlib import Path

from dhproxy.clock import Clock


class SkippingClock(Clock):
    skipped = 0

    def time(self):
        return super().time() + self.skipped


def run(*command, cwd, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {"PATH": path, "HOME": str(cwd), **{k: str(v) for k, v in variables.items()}}
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
