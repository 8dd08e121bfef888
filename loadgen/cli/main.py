"""The table of `loadgen` commands."""

from collections.abc import Sequence

from dhproxy.cli.common.startup import start

COMMANDS = {
    "demo": "loadgen.cli.demo:demo",
    "origin": "loadgen.cli.origin:origin",
    "replay": "loadgen.cli.replay:replay",
    "check": "loadgen.cli.check:check",
    "report": "loadgen.cli.report:report",
}


def main(argv: Sequence[str] | None = None) -> None:
    summary = "Replay traces through a cache, and check and report what happened."
    start("loadgen", summary, COMMANDS, argv)
