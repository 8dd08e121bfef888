"""What each reason means, the setting that would change it, and what that setting risks.

The status page and `dhproxy explain` both show these words. Backquotes mark what is typed. A
setting that is unsafe for a whole site is spelled as a route's key, and not as a flag.
"""

from collections.abc import Sequence
from typing import NamedTuple

from dhproxy.http.not_stored import Cause, Missed, NotStored, Reason
from dhproxy.server.admin.cures import BANS, as_toml, cure_for, header_name


class Advice(NamedTuple):
    meaning: str
    change: str | None = None
    """None where no setting would."""
    risk: str | None = None


_MORE_ROOM = "The proxy takes more memory or disk."
_LIFT_BAN = (
    "If the origin is wrong, give that route"
    ' `set_response_header = "Cache-Control: public, max-age=60"`.'
)
_SHARES_PRIVATE = "One user's page goes to everyone. Keep it to routes that are the same for all."
_ONLY_A_PURGE = "Only a purge then replaces a fresh page."
_LATE_CHANGE = "A change at the origin shows that much later."

ADVICE: dict[Reason, Advice] = {
    NotStored.METHOD: Advice(
        "The method is not one that is cached, or the request names another to take its place.",
        'Where a POST or QUERY only reads, give that route `cache_methods = "POST,QUERY"`.',
        "A POST that does change something may never reach the origin.",
    ),
    NotStored.CACHE_OFF: Advice(
        "The cache is off for this route.",
        "Remove `--no-cache`, or the route's `cache = false`.",
        "Whatever the origin allows is then shared.",
    ),
    NotStored.BYPASS_COOKIE: Advice(
        "The request had a cookie that `--bypass-cookies` names.",
        'Give routes that are the same for everyone `drop_cookies = "*"`.',
        "The origin sees no login on those routes.",
    ),
    NotStored.WEBSOCKET: Advice("The request opens a WebSocket."),
    NotStored.PRECONDITION: Advice(
        "The request has a condition such as If-Match, which only the origin can judge."
    ),
    NotStored.REQUEST_BODY: Advice(
        "The request has a body that cannot be part of a key: it is a GET's, is too long, or is"
        " in a form that the proxy does not read."
    ),
    NotStored.MUTATION: Advice(
        "The request may hold a GraphQL mutation or subscription, or has an Idempotency-Key."
    ),
    NotStored.MAX_FORWARDS: Advice("The request's Max-Forwards lets it go no further."),
    NotStored.REQUEST_NO_STORE: Advice(
        "The client sent Cache-Control: no-store.",
        "`--ignore-client-refresh` lets it use what others have stored.",
        _ONLY_A_PURGE,
    ),
    NotStored.NO_STORE: Advice(
        "The origin sent Cache-Control: no-store.", _LIFT_BAN, _SHARES_PRIVATE
    ),
    NotStored.PRIVATE: Advice(
        "The origin sent Cache-Control: private.", _LIFT_BAN, _SHARES_PRIVATE
    ),
    NotStored.SET_COOKIE: Advice(
        "The response sets a cookie.",
        'Give routes of static files `remove_response_header = "Set-Cookie"`.',
        "Logins on that route fail, and a page made for one session goes to everyone.",
    ),
    NotStored.STATUS: Advice(
        "A status such as 302, 403 or 500 is stored only with a lifetime from the origin, and one"
        " such as 429 never.",
        "For a 5xx, look at the origin's log; `--stale-if-error 1d` serves expired pages meanwhile."
        " For others, have the origin send `Cache-Control: max-age=10`. Where a redirect leads to a"
        " file on another host, `--follow-redirects cdn.example.org` stores that file.",
        "Everyone gets that redirect, error or file for its lifetime.",
    ),
    NotStored.EVENT_STREAM: Advice("The response is an event stream, which has no end."),
    NotStored.VARY: Advice(
        "The response has Vary: * or Vary: X-Forwarded-For, which no other request can match.",
        'If the origin is wrong, give that route `remove_response_header = "Vary"`.',
        "One client's variant goes to everyone.",
    ),
    NotStored.AUTHORIZATION: Advice(
        "The request had Authorization, and the origin did not call the response public.",
        "Have the origin send `Cache-Control: public, max-age=60` where it is. Where it is not,"
        " `per_user = true` on that route keeps a copy for each user.",
        "Anyone gets a public response, with no credentials. A user's copy outlasts a logout.",
    ),
    NotStored.COOKIE: Advice(
        "The request had cookies, and the origin stated no lifetime that would let others share"
        " the response.",
        "Name the cookies that do not matter in `--drop-cookies`, or give a route of static files"
        ' `drop_cookies = "*"`.',
        "The origin never sees a dropped cookie, so dropping a session's breaks the login there.",
    ),
    NotStored.NO_LIFETIME: Advice(
        "The origin gave no lifetime, or one of zero, and no ETag or Last-Modified.",
        "`--default-ttl 1m` gives one where the origin states none. `--force-ttl 1m` overrules it.",
        "Members get a stranger's page, unless `--bypass-cookies` names their session cookie.",
    ),
    NotStored.HEAD: Advice("A signed HEAD cannot be sent as a GET, so it brings no body to store."),
    NotStored.TOO_LARGE: Advice(
        "The body is larger than the cache takes.",
        "Keep large files on disk with `--cache-dir` and `--max-disk-bytes`, or raise"
        " `--max-object-bytes`.",
        _MORE_ROOM,
    ),
    NotStored.NO_ROOM: Advice(
        "Other fetches had taken the room for bodies on their way.",
        "Raise `--max-bytes`, or with `--cache-dir`, `--max-disk-bytes`.",
        _MORE_ROOM,
    ),
    NotStored.ORIGIN_ERROR: Advice(
        "The origin broke off, or failed while an older response was stored.",
        "`--stale-if-error 1h` serves the older one meanwhile.",
        "A page that was withdrawn is served a while longer.",
    ),
    NotStored.ERROR: Advice(
        "The proxy sent its own error: the origin was down or too slow, a limit was reached, or"
        " the request was refused. The reply's body says which.",
        "While the origin is down, `--stale-if-error 1h` serves expired pages.",
        "A page that was withdrawn is served a while longer.",
    ),
    NotStored.PURGED: Advice("A purge, a write to the URL or a reload came during the fetch."),
    NotStored.SUPERSEDED: Advice("A later fetch had already stored a newer response."),
    NotStored.NOT_ADMITTED: Advice(
        "The cache was full, and the eviction policy preferred what it had.",
        "Raise `-k`, `--max-bytes` or `--max-disk-bytes`, whichever is reached.",
        _MORE_ROOM,
    ),
    Missed.COLD: Advice(
        "Nothing was stored yet: it was the first request, or the entry had been evicted or"
        " purged.",
        "If the cache is full, raise `-k` or `--max-bytes`. If URLs differ only in parameters that"
        " do not matter, name those in `--ignore-query`.",
        "More memory. The origin never sees an ignored parameter.",
    ),
    Missed.EXPIRED: Advice(
        "The stored response had expired.",
        "`--fetch-ahead 25%` fetches popular pages before they expire."
        " `--stale-while-revalidate 1m` serves the old page while the next is fetched.",
        "Up to a quarter more fetches, or a change at the origin shows up to a minute later.",
    ),
    Missed.VARIANT: Advice(
        "The response varies by a request header, and no copy was there for this client's value.",
        "For Vary: Cookie, name the cookies that do not matter in `--drop-cookies`. For another"
        " header, use `--remove-request-header`.",
        "The origin no longer sees them, so everyone gets the same variant.",
    ),
    Missed.CLIENT_REFRESH: Advice(
        "A fresh response was stored, but the client asked for a newer one.",
        "Set `--ignore-client-refresh`.",
        _ONLY_A_PURGE,
    ),
    Missed.MUST_VALIDATE: Advice(
        "The response is stored, but it has no-cache or no lifetime, so the origin is asked each"
        " time.",
        'Give that route `force_ttl = "1m"`.',
        f"{_LATE_CHANGE} Members get a stranger's page, unless `--bypass-cookies` is set.",
    ),
}


def advice_for(reason: Reason, causes: Sequence[Cause] = (), status: int = 200) -> Advice:
    """With the very headers that `causes` blame, where those decide what helps."""
    advice = ADVICE[reason]
    own = [cause for cause in causes if cause.reason is reason]
    names = [header_name(cause) for cause in own]
    if own and reason in BANS:
        cure = as_toml(cure_for([cause for cause in causes if cause.reason in BANS], status))
        return advice._replace(
            meaning=f"The origin sent {' and '.join(f'{name}: {reason}' for name in names)}.",
            change=f"If the origin is wrong, give that route `{'` and `'.join(cure)}`.",
        )
    if own and reason is NotStored.AUTHORIZATION and "Authorization" not in names:
        listed = ",".join(names)
        return Advice(
            f"The request had {' and '.join(names)}, which may name a user, and the origin stated"
            " no lifetime that would let others share the response.",
            f"If it names no user, set `--public-header {listed}`. If it does, `--key-header`"
            " keeps a copy for each value.",
            "If a public header does name a user, that user's page goes to everyone.",
        )
    return advice
