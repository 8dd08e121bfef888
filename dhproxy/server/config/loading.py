"""Settings from flags, the environment, a TOML file and a preset, in that order of precedence."""

import codecs
import os
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from dhproxy.errors import InputError
from dhproxy.http.cache_meta import Overrides
from dhproxy.http.claims import TRUSTED_VARY
from dhproxy.http.credentials import USUAL_RULES, CredentialRules
from dhproxy.http.rules import HeaderRules, QueryRules, RequestRules
from dhproxy.server.config import logins, mirroring
from dhproxy.server.config.forward_hosts import ForwardHosts
from dhproxy.server.config.kinds import FILE, FILES, FOLDER, SWITCH, TOKEN, Kind
from dhproxy.server.config.origins import ascii_name
from dhproxy.server.config.path_patterns import parse_patterns
from dhproxy.server.config.presets import PRESETS
from dhproxy.server.config.repositories.table import parse_kind
from dhproxy.server.config.routes import Route
from dhproxy.server.config.settings import (
    ALIASES,
    PER_ROUTE,
    SPECS,
    Settings,
    aliases_of,
    flag_of,
    variable_of,
)
from dhproxy.suggestions import meant_by

VERSION = 1
MAX_FILE_BYTES = 2**20
SHORTEST_SLOT = 0.001
_QUOTED = re.compile(r"""(["'])((?:(?!\1).)*)\1""")
_PLACE = re.compile(r"at line (\d+), column (\d+)")
_ROUTE_NAME = re.compile(r"(?! )[-\w.:/ ]{1,64}(?<! )")
_HOST = re.compile(r"(\*\.)?[-\w]+(\.[-\w]+)*|\[[0-9a-f:.]+\]", re.ASCII)


def load(
    flags: Mapping[str, str | list[str]], environ: Mapping[str, str], path: Path | None
) -> Settings:
    values, tables = _from_file(path) if path else ({}, [])
    for name in SPECS:
        if name in flags:
            values[name] = _parse(name, flags[name], flag_of(name))
            continue
        for variable in map(variable_of, [*aliases_of(name), name]):
            if environ.get(variable):
                values[name] = _parse(name, _of_variable(name, environ[variable]), variable)
    given = set(values)
    if values.get("mirror"):
        values.setdefault("preset", "mirror")
        tables += mirroring.tables_of(values)
    preset = PRESETS[values["preset"]](environ) if "preset" in values else {}
    if "snapshot" in values:
        preset.pop("cache_dir", None)
    from_preset = tuple((name, text) for name, text in preset.items() if name not in values)
    values |= {name: _parse(name, text, "--preset") for name, text in from_preset}
    settings = Settings(**values, from_preset=from_preset)
    _check_together(settings, values)
    routes = [
        _mirror(settings, table, where, given)
        if "kind" in table
        else _route(settings, table, where)
        for where, table in tables
    ]
    routes = logins.added_to(routes, tables, settings.mirror_login, environ)
    _check_distinct(routes, [where for where, _ in tables])
    if settings.origin and ("", "/", frozenset()) not in map(_place_of, routes):
        routes.append(_route(settings, {}, "--origin"))
    if hosts := settings.forward_hosts:
        template = _mirror(settings, mirroring.forward_table(settings), "", given)
        settings = replace(settings, forwarding=ForwardHosts(hosts, template))
    elif not routes:
        raise InputError("there is no origin; give --origin URL, or routes in a --config file")
    return replace(settings, routes=tuple(routes))


def _of_variable(name: str, text: str) -> str | list[str]:
    """A variable cannot be repeated, so it has commas between files, unless it names just one."""
    text = _bare(name, text)
    if SPECS[name].kind is FILES and not os.path.exists(os.path.expanduser(text)):
        return [part.strip() for part in text.split(",")]
    return text


def _place_of(route: Route) -> tuple[str, str, frozenset[str]]:
    return route.host, route.prefix, frozenset(route.paths)


def _check_distinct(routes: list[Route], wheres: list[str]) -> None:
    places, names = set(), set()
    for route, where in zip(routes, wheres, strict=True):
        if _place_of(route) in places:
            same = "host, prefix and path" if route.paths else "host and prefix"
            raise InputError(f"{where} has the {same} of an earlier route")
        if route.name and route.name in names:
            raise InputError(f"{where} has the name of an earlier route; give each its own")
        places.add(_place_of(route))
        names.add(route.name)


def _bare(name: str, text: str) -> str:
    """An environment file can leave a line's end in a value, and Docker leaves its quotes."""
    quoted = _QUOTED.fullmatch(text := text.strip())
    return quoted[2] if quoted and SPECS[name].kind is not TOKEN else text


def _check_together(settings: Settings, given: Collection[str]) -> None:
    if settings.slot is None:
        for name in ("Z", "backend_delay"):
            if name in given:
                raise InputError(f"{flag_of(name)} needs a slot clock; add --slot, such as 10ms")
    elif settings.slot < SHORTEST_SLOT:
        raise InputError("--slot is shorter than timers can keep; give 1ms or more")
    elif settings.slots_per_fetch is None:
        raise InputError("--slot needs the length of a fetch; add -Z or --backend-delay")
    elif settings.Z not in (None, settings.slots_per_fetch):
        raise InputError(
            f"-Z {settings.Z} contradicts --backend-delay, which is {settings.slots_per_fetch}"
            " slots; give only one of them"
        )
    if settings.fetch_ahead and settings.slot is not None:
        raise InputError("in slotted time only a request begins a fetch; leave out --fetch-ahead")
    if settings.snapshot and settings.cache_dir:
        raise InputError("--cache-dir keeps the cache across restarts itself; leave out --snapshot")
    if "max_disk_bytes" in given and not settings.cache_dir:
        raise InputError("--max-disk-bytes needs a folder for the cache; add --cache-dir")
    _check_listeners(settings)
    if "max_object_bytes" in given and settings.max_object_bytes > settings.max_bytes:
        raise InputError("--max-object-bytes is above --max-bytes; lower it, or raise that")
    files = [name for name in ("access_log", "record", "snapshot") if getattr(settings, name)]
    if len({Path(getattr(settings, name)).absolute() for name in files}) < len(files):
        raise InputError(f"{' and '.join(map(flag_of, files))} must each name a file of its own")


def _check_listeners(settings: Settings) -> None:
    certs, keys = len(settings.tls_cert), len(settings.tls_key)
    if keys and not certs:
        raise InputError("--tls-key needs its certificate; add --tls-cert")
    if keys not in (0, certs):
        raise InputError(
            f"there are {certs} of --tls-cert and {keys} of --tls-key; give each certificate its"
            " key, in the same order"
        )
    if not settings.listen:
        raise InputError("listen is empty; give it an address, such as 127.0.0.1:8080")
    addresses = [endpoint.address for endpoint in settings.listen]
    for address, scheme in settings.listen:
        if scheme == "https" and not certs:
            raise InputError(f"--listen https://{address} needs a certificate; add --tls-cert")
        if address.port and address == settings.admin:
            raise InputError(f"--listen and --admin are both {address}; give each its own port")
        if address.port and addresses.count(address) > 1:
            raise InputError(f"--listen has {address} twice; remove one")
    has_https = settings.trust_forwarded or any(map(settings.has_tls, settings.listen))
    if settings.https_redirect and not has_https:
        raise InputError(
            "--https-redirect has nowhere to send clients; add --tls-cert and a --listen address"
            " without http://, or --trust-forwarded if a balancer ends TLS"
        )


def _mirror(settings: Settings, table: Mapping[str, Any], where: str, given: set[str]) -> Route:
    """`given` names the top level's settings, less those from a preset."""
    route = _route(settings, mirroring.with_defaults(table, given), where)
    hosts = table.get("download_hosts", settings.download_hosts)
    return mirroring.as_mirror(route, table["kind"], hosts, given | table.keys())


def _route(settings: Settings, table: Mapping[str, Any], where: str) -> Route:
    own = replace(settings, **{name: table[name] for name in PER_ROUTE if name in table})
    if not own.origin:
        raise InputError(f"{where} has no origin; give it one, or set one for all routes")
    if table.get("path") == ():
        raise InputError(f'{where}: path has no pattern; give one such as "*.m3u8", or remove it')
    # A route's own default lifetime is not overruled by a forced one that it merely inherits.
    forced = None if "default_ttl" in table and "force_ttl" not in table else own.force_ttl
    keyed = {*map(str.encode, own.key_header), *(TRUSTED_VARY if own.trust_forwarded else ())}
    # As in nginx, the path of a route's own origin takes the place of its prefix.
    replaces_prefix = any(origin.path for origin in table.get("origin", ()))
    credentials = CredentialRules(own.private_header, own.public_header)
    if "origin" in table:  # The top level's are those of another site.
        own = replace(
            own, origin_name=table.get("origin_name"), fallback_origin=table.get("fallback_origin")
        )
    if own.hedge and own.slot is not None:
        raise InputError("in slotted time all fetches take equally long; leave out --hedge")
    host = {name.lower(): value for name, value in own.set_request_header}.get(b"host", b"")
    tags = tuple(map(str.encode, own.tag_header))
    way = own.origin_proxy, own.origin_name or "", host.decode()
    return Route(
        origins=tuple(origin.reached_by(*way) for origin in dict.fromkeys(own.origin or ())),
        fallbacks=tuple(one.reached_by(own.origin_proxy) for one in own.fallback_origin or ()),
        origin_proxy=own.origin_proxy,
        hedge=own.hedge,
        cache_methods=own.cache_methods,
        per_user=own.per_user,
        host=table.get("host", ""),
        prefix=table.get("prefix", "/"),
        paths=table.get("path", ()),
        name=table.get("name", ""),
        strip_prefix=table.get("strip_prefix", replaces_prefix),
        overrides=Overrides(
            own.default_ttl,
            forced,
            tuple(sorted(keyed)),
            own.negative_ttl,
            own.stale_while_revalidate,
            own.stale_if_error,
            own.force_stale,
            tags,
        ),
        query=QueryRules(own.ignore_query, own.unkeyed_query, own.sort_query),
        request_rules=RequestRules(
            own.drop_cookies,
            own.bypass_cookies,
            HeaderRules(own.set_request_header, own.remove_request_header),
            own.keep_cookies,
        ),
        response_rules=HeaderRules(own.set_response_header, own.remove_response_header),
        # Routes without such rules share one memo.
        credentials=USUAL_RULES if credentials == USUAL_RULES else credentials,
        ignore_client_refresh=own.ignore_client_refresh,
        cache=own.cache,
        coalesce=own.coalesce,
        preserve_host=own.preserve_host,
        compress=own.compress,
        rewrite_redirects=own.rewrite_redirects,
        follow_redirects=own.follow_redirects,
    )


def _from_file(path: Path) -> tuple[dict[str, Any], list[tuple[str, dict[str, Any]]]]:
    document = _read(path)
    version = document.pop("version", VERSION)
    if type(version) is not int:
        raise InputError(f"{path}: version must be a whole number without quotes: version = 1")
    if version != VERSION:
        raise InputError(
            f"{path} has version {version!r}, and this dhproxy reads version {VERSION};"
            " correct it, or upgrade dhproxy"
        )
    tables = document.pop("route", [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}: begin each route with a line that says [[route]]")
    values = _table(document, [*SPECS, "route", "version"], str(path))
    for name, value in values.items():
        if SPECS[name].kind is FOLDER or (SPECS[name].kind is FILE and value != "-"):
            values[name] = str(path.parent / value)
        elif SPECS[name].kind is FILES:
            values[name] = tuple(str(path.parent / file) for file in value)
    places = [f"{path}, route {number}" for number in range(1, len(tables) + 1)]
    routes = [
        (where, _table(table, [*PER_ROUTE, *_ONLY_IN_ROUTES], where))
        for where, table in zip(places, tables, strict=True)
    ]
    for table in (values, *(table for _, table in routes)):
        logins.count_from(path.parent, table)
        for name in table.keys() & {"origin", "fallback_origin"}:
            table[name] = tuple(origin.within(path.parent) for origin in table[name])
    return values, routes


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {(error.strerror or '').lower()}") from error
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than 1 MiB; give a TOML file of settings")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = re.split(r"\r\n?|\n", data.decode("utf-16" if wide else "utf-8-sig", "replace"))
    for number, line in enumerate(lines, 1):
        if (
            "\N{REPLACEMENT CHARACTER}" in line.partition("#")[0]
        ):  # A comment may be in any code page.
            raise InputError(f"{path}, line {number}, is not UTF-8; save the file as UTF-8")
    try:
        return tomllib.loads("\n".join(lines))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a file of settings") from None
    except ValueError as error:
        advice = _syntax_advice(lines, str(error))
        raise InputError(f"{path} is not valid TOML: {error}; {advice}") from error


def _syntax_advice(lines: list[str], message: str) -> str:
    """Text pasted from a web page brings characters that look right, or cannot be seen."""
    place = _PLACE.search(message)
    rest = lines[int(place[1]) - 1][int(place[2]) - 1 :] if place else ""
    if rest.startswith("```"):
        return "remove the lines of backticks"
    if rest and not (rest[0].isascii() or rest[0].isalnum()):
        name = unicodedata.name(rest[0], "special character").lower()
        return f"there is a {name} there, so type that line again in plain text"
    return 'text, sizes and durations go in quotes, as in max_bytes = "1GiB"'


def _table(table: Mapping[str, Any], known: list[str], where: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        name = ALIASES.get(name, name)
        if name not in known:
            raise InputError(f"{where}: unknown key {key[:80]!r}; {_advice(name, known)}")
        if name in values:
            raise InputError(f"{where}: {name} is set twice; remove one")
        values[name] = _parse(name, _as_text(name, value, f"{where}: {key}"), f"{where}: {key}")
    return values


def _advice(name: str, known: list[str]) -> str:
    if name in SPECS:
        return "it applies to the whole proxy, so move it above the first [[route]]"
    if name in _ONLY_IN_ROUTES:
        return "it belongs under a [[route]] line"
    if near := meant_by(name, known):
        return f"did you mean {' or '.join(map(repr, near))}?"
    return "`dhproxy serve --help` lists the settings"


def _kind(name: str) -> Kind:
    return _ONLY_IN_ROUTES.get(name) or SPECS[name].kind


def _as_text(name: str, value: object, where: str) -> str | list[str]:
    kind = _kind(name)
    repeats = kind.repeats
    if repeats and isinstance(value, list) and all(isinstance(v, str) for v in value):
        return value
    if isinstance(value, str) or type(value) in ((bool, int) if kind is SWITCH else (int, float)):
        return str(value)
    wanted = "true or false" if kind is SWITCH else "a list of text" if repeats else None
    raise InputError(f"{where} must be {wanted or 'text or a number'}")


def _parse(name: str, text: str | list[str], where: str) -> Any:
    parse = _kind(name).parse
    try:
        return parse(text) if isinstance(text, str) else sum(map(parse, text), ())
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _host(text: str) -> str:
    if not _HOST.fullmatch(name := ascii_name(text)):
        raise InputError(f"{text!r} is not a host; write example.com or *.example.com, no port")
    return name


def _prefix(text: str) -> str:
    if "*" in text:
        raise InputError(f"{text!r} is not the start of a path; give a pattern as path = ...")
    if not text.startswith("/") or "?" in text:
        raise InputError(f"{text!r} is not the start of a path; write one such as /static/")
    return quote(text, safe="/%:@!$&'()+,;=")


def _route_name(text: str) -> str:
    if not _ROUTE_NAME.fullmatch(text):
        raise InputError(
            f"{text[:80]!r} is not a name for a route; write up to 64 letters, digits, spaces"
            " and - _ . : /, such as static-files"
        )
    return text


_ONLY_IN_ROUTES = {
    "host": Kind("", _host),
    "prefix": Kind("", _prefix),
    "path": Kind("", parse_patterns, repeats=True),
    "kind": Kind("", parse_kind),
    "login": Kind("", str.strip),
    "name": Kind("", _route_name),
    "strip_prefix": SWITCH,
}
