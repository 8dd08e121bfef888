"""Starts a command. It imports little, so that it is in place before anyone can press Ctrl-C."""

import os
import signal
import sys
from collections.abc import Mapping, Sequence


def start(name: str, summary: str, commands: Mapping[str, str], argv: Sequence[str] | None) -> None:
    # While importing there is nothing to clean up, and an exception would be printed or swallowed.
    replaced = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if replaced:
            signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    except ValueError:  # Only the main thread gets signals.
        replaced = False
    try:
        from dhproxy.cli.common import shell

        app = shell.build_app(name, summary, commands)
        shell.import_commands(app, sys.argv[1:] if argv is None else argv)
    finally:
        if replaced:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    shell.run_app(app, argv)
