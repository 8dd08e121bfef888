"""Starting a proxy's replacement from within, where a service manager will accept it as its own."""

import logging
import os
import subprocess
import sys
from collections.abc import Sequence

log = logging.getLogger("dhproxy")

# In the background, so that it becomes systemd's child: only then is its end noticed at once.
# The signal that asked for it may be on its way to every process of the service.
_SCRIPT = """trap '' USR2; /bin/sh -c 'export LISTEN_PID=$$; exec "$@"' sh "$@" &"""


def spawn_replacement(passed: Sequence[int]) -> None:
    """This process's command line, with the code that is installed now and systemd's sockets."""
    words = sys.orig_argv[1:]
    command = [sys.executable, *words, *["--replace"] * ("--replace" not in words)]
    environ = {**os.environ, "LISTEN_FDS": str(len(passed))}
    try:
        subprocess.run(["/bin/sh", "-c", _SCRIPT, "sh", *command], pass_fds=passed, env=environ)
    except OSError as error:
        log.error("cannot start a replacement: %s", error)
