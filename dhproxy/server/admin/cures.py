"""The settings with which a page that was not stored would be, as a route to paste."""

import json
import re
from collections.abc import Sequence
from string import punctuation
from urllib.parse import quote

from dhproxy.http.not_stored import Cause, NotStored
from dhproxy.server.config.routes import Route
from dhproxy.server.config.settings import Settings

Cure = dict[str, str | list[str]]
"""By the settings' keys."""

BANS = NotStored.NO_STORE, NotStored.PRIVATE
_LIFETIME = "1m"
_NO_CURE = NotStored.STATUS, NotStored.EVENT_STREAM
_PATH = re.compile(r"[^?;*]*")


def header_name(cause: Cause) -> str:
    return cause.header.decode("latin-1").title().replace("Cdn-", "CDN-")


def cure_for(causes: Sequence[Cause], status: int) -> Cure:
    """Empty if no setting removes them all."""
    if any(cause.reason in _NO_CURE for cause in causes):
        return {}
    lists: dict[str, list[str]] = {}
    forced = False
    for cause in causes:
        name = header_name(cause)
        if cause.reason is NotStored.NO_LIFETIME:
            forced = True
            continue
        if cause.reason in BANS and status < 400:
            key, value = "set_response_header", f"{name}: public, max-age=60"
        elif cause.reason is NotStored.COOKIE:
            key, value = "drop_cookies", "*"
        elif cause.reason is NotStored.AUTHORIZATION:
            key, value = "remove_request_header" if name == "Authorization" else "key_header", name
        else:
            key, value = "remove_response_header", name
            forced |= cause.reason in BANS  # No rule sets the lifetime of an error.
        lists[key] = _joined(lists.get(key, []), [value])
    return {**lists, **({"force_ttl": _LIFETIME} if forced else {})}


def as_toml(cure: Cure) -> list[str]:
    return [
        f"{key} = {json.dumps(value[0] if len(value) == 1 else value, ensure_ascii=False)}"
        for key, value in cure.items()
    ]


def route_block(settings: Settings, route: Route, target: str, cure: Cure) -> str | None:
    """For `target`, which `route` serves now. Its prefix is the narrowest that there is."""
    if not cure:
        return None
    lines = as_toml(_with_present_lists(route, cure))
    path = _PATH.findall(quote(target, punctuation, "latin-1"))[0]
    inherits = {*map(str, route.origins)} == {*map(str, settings.origin or ())}
    catch_all = (route.host, route.prefix) == ("", "/") and inherits
    if not catch_all and (path == route.prefix or route.strip_prefix):
        where = f"{route.host}{route.prefix}"
        return "\n".join([f"# Set these in the route for {where}. They cover all of it.", *lines])
    place: Cure = {"host": route.host} if route.host else {}
    place["prefix"] = path
    notes = ["# It covers every path that begins with this prefix."]
    if not catch_all:
        place |= {"origin": [str(origin) for origin in route.origins]}
        lines.insert(0, "strip_prefix = false")
        notes.append(f"# Copy any other settings from the route for {route.host}{route.prefix}.")
    return "\n".join(["[[route]]", *notes, *as_toml(place), *lines])


def _with_present_lists(route: Route, cure: Cure) -> Cure:
    """A route's list takes the place of the one that it would inherit."""
    added = cure.get("set_response_header", ())
    replaced = {line.partition(":")[0].lower() for line in added}
    present = {
        "set_response_header": [
            f"{name.decode()}: {value.decode()}"
            for name, value in route.response_rules.set
            if name.decode().lower() not in replaced
        ],
        "remove_response_header": route.response_rules.remove,
        "remove_request_header": route.request_rules.headers.remove,
        "key_header": [name.decode() for name in route.overrides.vary],
    }
    return {
        key: value if isinstance(value, str) else _joined(present.get(key, ()), value)
        for key, value in cure.items()
    }


def _joined(first: Sequence[str], second: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*first, *second]))
