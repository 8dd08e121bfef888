"""From the settings of a repository to its route."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

from dhproxy.errors import InputError
from dhproxy.server.config.mirror_route import INDEX_SECONDS, MirrorRoute
from dhproxy.server.config.origins import HostPattern, Origin
from dhproxy.server.config.repositories import apt
from dhproxy.server.config.repositories.kind import RepositoryKind
from dhproxy.server.config.routes import Route
from dhproxy.server.config.settings import Settings, flag_of

_OF_ONE_SITE = ("fallback_origin", "origin_name")
_WEEK = 7 * 86400.0
_DEFAULTS: dict[str, Any] = {
    "default_ttl": float(INDEX_SECONDS),
    "stale_if_error": _WEEK,
    "force_stale": True,
    "drop_cookies": ("*",),
}


def tables_of(values: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each `--mirror`, and the `[[route]]` that it stands for. `values` are the top level's."""
    # These speak of one site: that of --origin, or else the only mirror.
    of_site = {} if "origin" in values else {n: values[n] for n in _OF_ONE_SITE if values.get(n)}
    if of_site and len(values["mirror"]) > 1:
        raise InputError(
            f"{flag_of(min(of_site))} does not say which --mirror it is for; write that mirror as a"
            " [[route]] with a kind, in a --config file"
        )
    for kind, origins in values["mirror"]:
        prefix = f"{kind.api_path}/" if kind.at_root else f"/{kind.name}/"
        table = {"kind": kind, "prefix": prefix, "name": kind.name, **of_site}
        yield f"--mirror {kind.name}", {**table, "origin": _above_api(kind, origins)}


def forward_table(settings: Settings) -> dict[str, Any]:
    """The route of a forward host, with a stand-in for that host.

    The headers that the operator sets may be credentials, and are meant for the origins.
    """
    return {
        "kind": apt.KIND,
        "origin": (Origin("http", "forwarded.invalid", 80),),
        "download_hosts": settings.download_hosts + settings.forward_hosts,
        "set_request_header": (),
        "preserve_host": False,
        "rewrite_redirects": False,
        "hedge": False,
    }


def with_defaults(table: Mapping[str, Any], given: Collection[str]) -> dict[str, Any]:
    """A repository's table, with what suits one wherever the operator has said nothing."""
    kind: RepositoryKind = table["kind"]
    defaults = {name: value for name, value in _DEFAULTS.items() if name not in given}
    if "force_ttl" in given:
        defaults.pop("default_ttl", None)
    own = dict(table)
    origins, fallbacks = own.get("origin", ()), own.get("fallback_origin", ())
    has_api_path = any(origin.path.endswith(kind.api_path) for origin in origins)
    is_named = bool(kind.namespace_at(own.get("prefix", "/"))) and own.get("strip_prefix", True)
    if origins and is_named:  # The prefix that is stripped has the API's path in it.
        own |= {"origin": _at_api(kind, origins), "fallback_origin": _at_api(kind, fallbacks)}
    elif fallbacks and not has_api_path:
        own["fallback_origin"] = _above_api(kind, fallbacks)
    strips = has_api_path or not kind.at_root or bool(origins and is_named)
    return {**defaults, "strip_prefix": strips, **own}


def _above_api(kind: RepositoryKind, origins: tuple[Origin, ...]) -> tuple[Origin, ...]:
    return tuple(replace(o, path=o.path.removesuffix(kind.api_path)) for o in origins)


def _at_api(kind: RepositoryKind, origins: tuple[Origin, ...]) -> tuple[Origin, ...]:
    api = kind.api_path
    return tuple(o if f"{api}/" in f"{o.path}/" else replace(o, path=o.path + api) for o in origins)


def as_mirror(
    route: Route,
    kind: RepositoryKind,
    hosts: tuple[HostPattern, ...],
    given: Collection[str],
) -> MirrorRoute:
    """`given` names the settings that the operator gave, for this route or for all."""
    own = [HostPattern(o.host, o.port) for o in route.origins + route.fallbacks if not o.socket]
    responses = route.response_rules
    if route.request_rules.drop_cookies == ("*",):  # A CDN's cookie would keep everything out.
        responses = replace(responses, remove=(*responses.remove, "set-cookie"))
    route = replace(
        route,
        overrides=replace(route.overrides, vary=tuple(sorted({*route.overrides.vary, *kind.vary}))),
        response_rules=responses,
        is_mirror=True,
        cache_methods=(),  # A repository's POSTs are logins and uploads.
        per_user=False,  # A mirror asks the origin who may have what.
        follow_redirects=(*route.follow_redirects, *hosts, *own),
        redirect_fields=kind.redirect_fields,
    )
    values = {field.name: getattr(route, field.name) for field in fields(route)}
    # Links that name the client's host make an index that is for that host alone.
    values["preserve_host"] |= kind.absolute_links
    return MirrorRoute(
        **values,
        kind=kind,
        download_hosts=hosts,
        index_seconds=None if "default_ttl" in given or "force_ttl" in given else INDEX_SECONDS,
        sends_host=route.preserve_host,
    )
