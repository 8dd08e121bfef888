"""The table of `loadgen` commands."""

from collections.abc import Sequence

from dhproxy.cli.shell import build_app, run_app

COMMANDS = {
    "demo": "loadgen.cli.demo:demo",
    "origin": "loadgen.cli.origin:origin",
    "replay": "loadgen.cli.replay:replay",
    "check": "loadgen.cli.check:check",
    "report": "loadgen.cli.report:report",
}


def main(argv: Sequence[str] | None = None) -> None:
    summary = "Replay traces through a cache, and check and report what happened."
    run_app(build_app("loadgen", summary, COMMANDS), argv)
