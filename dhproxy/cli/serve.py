"""`dhproxy serve`."""

import inspect
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

from dhproxy.cli.admin.addresses import is_only_for_purge
from dhproxy.cli.common.shell import note, printable
from dhproxy.server.config import client_setup
from dhproxy.server.config.kinds import SWITCH
from dhproxy.server.config.loading import load
from dhproxy.server.config.settings import SPECS, Settings, aliases_of, flag_of
from dhproxy.server.config.warnings import likely_mistakes, unwritable_files

_ACTIONS = ("check", "replace")
_MOST_USED = "origin preset mirror listen tls_cert cache_dir max_bytes k fetch_ahead access_log"
_REPLACE = "Take over the ports and the cache of the proxy that runs with these settings, if any."


def serve(
    *,
    config: Path | None = None,
    check: bool = False,
    replace: bool = False,
    **given: str | list[str] | bool | None,
) -> None:
    """Run the caching proxy.

    Each flag is also a variable and a key of the --config file: --max-bytes
    beats DHPROXY_MAX_BYTES, which beats max_bytes. SIGHUP reloads the file.
    """
    from dhproxy import eventloop
    from dhproxy.server.runtime import node, service, systemd

    flags = {
        name: value if isinstance(value, list) else str(value)
        for name, value in given.items()
        if value is not None
    }
    path = config or (Path(named) if (named := os.environ.get("DHPROXY_CONFIG")) else None)

    environ = dict(os.environ)
    if "admin" not in flags and is_only_for_purge(environ.get("DHPROXY_ADMIN", "")):
        del environ["DHPROXY_ADMIN"]
        note("dhproxy: ignoring DHPROXY_ADMIN, which lists proxies to purge; see --admin")

    passed = systemd.passed_sockets(environ)

    def read() -> Settings:
        loaded = load(flags, environ, path)
        settings = systemd.with_sockets(loaded, passed)
        found = likely_mistakes(settings) + systemd.ignored_addresses(loaded, settings)
        for warning in found + (unwritable_files(settings) if check else []):
            with suppress(OSError):  # Losing stderr must not stop a reload.
                note(f"dhproxy: {warning}")
        return settings

    settings = read()
    node.check(settings)
    if check:
        for name, text in settings.from_preset:
            print(printable(f"--preset {settings.preset} sets {flag_of(name)} {text}"))
        for route in settings.routes:
            pool = ", then ".join([" ".join(map(str, route.origins)), *map(str, route.fallbacks)])
            place = " ".join([route.host or "*", route.prefix, *route.paths])
            print(printable(f"{place} -> {pool}" + f" ({route.name})" * bool(route.name)))
        _print_client_setup(settings)
        print("the settings are valid")
        return
    log = logging.getLogger("dhproxy")
    log.handlers, log.propagate = [_Notes()], False
    log.setLevel(logging.INFO)
    eventloop.run(service.serve(settings, read, replace, passed))


def _print_client_setup(settings: Settings) -> None:
    urls = client_setup.listening_urls(settings)
    for route in client_setup.mirrors_of(settings):
        print(f"for {route.kind.name} clients:")
        for line in client_setup.lines_for(route, urls):
            print(printable(f"  {line}"))
    if settings.forwarding:
        print(f"for apt, as its proxy:\n  {client_setup.line_for_forwarding(urls)}")


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = f"dhproxy: {self.format(record)}"
        try:
            for line in text.splitlines() if record.exc_info else [text]:
                note(line)
        except OSError:
            pass  # Losing stderr must not stop the proxy.


def _declare_flags() -> None:
    """Give `serve` the signature from which cyclopts makes a flag for every setting."""
    groups = {spec.group: None for spec in SPECS.values()}
    ordered = {name: Group(name, sort_key=at) for at, name in enumerate(["Most used", *groups])}
    own = ordered["Most used"]
    types: dict[str, Any] = {
        "config": Annotated[
            Path | None, Parameter(help="A TOML file of settings.", metavar="FILE", group=own)
        ],
        "check": Annotated[bool, Parameter(help="Check the settings, and exit.", group=own)],
        "replace": Annotated[bool, Parameter(help=_REPLACE, group=ordered["Listeners"])],
    }
    for name, spec in SPECS.items():
        flag, switch = flag_of(name), spec.kind is SWITCH
        parameter = Parameter(
            name=[flag, *map(flag_of, aliases_of(name))],
            negative=f"--no-{flag[2:]}" if switch else (),
            help=spec.help + (f" [default: {spec.default}]" if spec.default else ""),
            metavar=None if switch else spec.kind.metavar,
            group=own if name in _MOST_USED.split() else ordered[spec.group],
            allow_leading_hyphen=not switch and name in ("access_log", "admin_token"),
        )
        value: Any = bool if switch else list[str] if spec.kind.repeats else str
        types[name] = Annotated[value | None, parameter]
    keyword = inspect.Parameter.KEYWORD_ONLY
    serve.__annotations__ = types
    serve.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            inspect.Parameter(n, keyword, default=False if n in _ACTIONS else None, annotation=t)
            for n, t in types.items()
        ]
    )


_declare_flags()
