"""The table of `dhproxy` commands."""

from collections.abc import Sequence

from dhproxy.cli.common.startup import start

COMMANDS = {
    "serve": "dhproxy.cli.serve:serve",
    "purge": "dhproxy.cli.admin.purge:purge",
    "explain": "dhproxy.cli.admin.explain:explain",
    "list": "dhproxy.cli.admin.listing:list_entries",
    "warm": "dhproxy.cli.warm.command:warm",
    "simulate": "dhproxy.cli.lab.simulate:simulate",
    "advise": "dhproxy.cli.lab.advise:advise",
    "opt": "dhproxy.cli.lab.opt:opt",
    "phases": "dhproxy.cli.lab.phases:phases",
    "sweep": "dhproxy.cli.lab.sweep:sweep",
    "trace info": "dhproxy.cli.trace.info:info",
    "trace convert": "dhproxy.cli.trace.convert:convert",
    "trace zipf": "dhproxy.cli.trace.zipf:zipf",
    "trace bursty": "dhproxy.cli.trace.bursty:bursty",
    "trace adversary": "dhproxy.cli.trace.adversary:adversary",
}


def main(argv: Sequence[str] | None = None) -> None:
    summary = "A caching HTTP proxy and a lab for delayed hits."
    start("dhproxy", summary, COMMANDS, argv)
