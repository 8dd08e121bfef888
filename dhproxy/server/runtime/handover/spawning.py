"""Starting a proxy's replacement from within, where a service manager will accept it as its own."""

import logging
import subprocess
import sys
import threading
from collections.abc import Sequence

log = logging.getLogger("dhproxy")


def spawn_replacement(passed: Sequence[int]) -> None:
    """This process's command line, with the code that is installed now and systemd's sockets."""
    words = sys.orig_argv[1:]
    command = [sys.executable, *words, *["--replace"] * ("--replace" not in words)]
    if passed:
        command = ["/bin/sh", "-c", 'export LISTEN_PID=$$; exec "$@"', "sh", *command]
    try:
        child = subprocess.Popen(command, pass_fds=passed)
    except OSError as error:
        log.error("cannot start a replacement: %s", error)
    else:
        threading.Thread(target=child.wait, daemon=True).start()
