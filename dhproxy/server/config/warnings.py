"""Settings that are valid, but are unlikely to do what their writer meant."""

import os
import re
from collections.abc import Iterator

from dhproxy.server.config.settings import Settings, flag_of

_VARIABLE = re.compile(rb"(?:^|[\s=/])\$\{?[a-z]+(?:_[a-z_]+|\b)")
# `.AspNetCore.*` is a proper pattern, so `.*` counts only where the name has no other dot.
_NOT_A_COOKIE = re.compile(r"[\s;=^|()\\]|\$$|^[^.]*\.[*+]")


def likely_mistakes(settings: Settings) -> list[str]:
    return list(dict.fromkeys(_of_rules(settings)))


def unwritable_files(settings: Settings) -> list[str]:
    """No error, since a service can start as another user, who is given the folder then."""
    return [
        f"{flag_of(name)} {path} cannot be written by this user; see that its folder exists"
        for name in ("access_log", "record", "snapshot")
        if (path := getattr(settings, name)) not in (None, "-")
        and not os.access(path if os.path.exists(path) else os.path.dirname(path) or ".", os.W_OK)
    ]


def _of_rules(settings: Settings) -> Iterator[str]:
    for route in settings.routes:
        rules = route.request_rules
        for name, value in (*rules.headers.set, *route.response_rules.set):
            # The value is not shown, since it may be a credential.
            if _VARIABLE.search(value):
                yield (
                    f"{name.decode()} is sent with its $ as written, since rules have no variables;"
                    " the origin gets the client's address in X-Forwarded-For, and its Host with"
                    " --preserve-host"
                )
        for cookie in (*rules.drop_cookies, *rules.keep_cookies, *rules.bypass_cookies):
            if _NOT_A_COOKIE.search(cookie):
                yield (
                    f"the cookie name {cookie[:80]!r} may match nothing; put commas between names,"
                    " and write * for any text, not a regular expression"
                )
