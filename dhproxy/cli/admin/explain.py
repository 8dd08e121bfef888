"""`dhproxy explain`."""

import textwrap
from collections.abc import Iterator

from dhproxy.cli.admin.client import AdminClient, AdminFlag, Json, TokenFlag, is_path_or_url
from dhproxy.cli.common.shell import JsonFlag, printable
from dhproxy.errors import InputError
from dhproxy.units import Address, format_duration, format_size

_WIDTH = 100
_INDENT = " " * 10
_MOST_NAMES = 4


def explain(
    url: str,
    /,
    *,
    admin: AdminFlag = None,
    admin_token: TokenFlag = None,
    json_output: JsonFlag = False,
) -> int:
    """Ask a running proxy what it has stored for a URL, and why requests for it missed.

    Nothing is fetched or changed. No cookie's or credential's value is shown.

    Parameters
    ----------
    url
        A path such as /a.css, on any host, or a whole URL.
    """
    if not is_path_or_url(url):
        raise InputError("give a path that begins with /, or a whole URL")
    client = AdminClient(admin, admin_token)

    def ask(address: Address) -> Json:
        answer, lines = client.post(
            address, "/explain", {"url": url}, lambda answer: (answer, [*_in_words(answer)])
        )
        if not json_output:
            heading = ["", f"Proxy     {address}"] if len(client.addresses) > 1 else []
            print(*map(printable, heading + lines), sep="\n")
        return dict(answer)

    return client.ask_in_turn(ask, json_output)


def _in_words(answer: Json) -> Iterator[str]:
    if (route := answer["route"]) is None:
        yield from _labelled("Route", [f"None: {answer['no_route']}. A whole URL names the host."])
    else:
        origins = ", ".join(route["origins"])
        off = "" if route["cache"] else ", with the cache off"
        place = " ".join([route["host"], route["prefix"], *route.get("path", ())])
        yield f"Route     {place} -> {origins}{off}"
        yield from _labelled("Settings", [_setting(*item) for item in route["settings"].items()])
        no_host = route["settings"].get("preserve_host") and answer["key"].startswith("/")
        yield f"Key       {answer['key']}{', after the Host of each request' if no_host else ''}"
    stored = [_entry(entry, answer["key"]) for entry in answer["stored"]]
    if more := answer["entries"] - len(stored):
        stored.append(f"And {more:,} older variants.")
    yield from _labelled("Stored", stored or ["Nothing."])
    several_hosts = len({past["host"] for past in answer["recent"]}) > 1
    recent = [_past(past, several_hosts) for past in answer["recent"]]
    yield from _labelled("Requests", recent or ["None has missed lately. Hits are not listed."])
    for reason, advice in answer["reasons"].items():
        yield ""
        yield from _labelled("Reason", [f"{reason}: {advice['meaning']}"])
        yield from _labelled("Change", [advice["change"] or "No setting changes this."])
        yield from _labelled("Risk", [advice["risk"]] if advice["risk"] else [])
    if block := answer.get("route_block"):  # An older proxy sends none.
        yield from ("", "If this page is the same for everyone, these settings get it stored:", "")
        yield from block.split("\n")


def _labelled(label: str, paragraphs: list[str]) -> Iterator[str]:
    for at, text in enumerate(paragraphs):
        first = _INDENT if at else label.ljust(len(_INDENT))
        yield from textwrap.wrap(
            printable(text),
            _WIDTH,
            initial_indent=first,
            subsequent_indent=_INDENT + "  " * (len(paragraphs) > 1),
            break_long_words=False,
            break_on_hyphens=False,
        )


def _setting(name: str, value: bool | float | list[str]) -> str:
    if isinstance(value, list):
        more = f" and {len(value) - _MOST_NAMES} more" if len(value) > _MOST_NAMES else ""
        return f"{name}: {', '.join(value[:_MOST_NAMES])}{more}"
    return name if value is True else f"{name}: {_span(value)}"


def _entry(entry: Json, key: str | None) -> str:
    ttl = entry["ttl_seconds"]
    if entry["always_validated"]:
        life = "checked with the origin on each use"
    else:
        life = f"fresh for {_span(ttl)} more" if ttl > 0 else f"expired {_span(-ttl)} ago"
    size, age = format_size(entry["bytes"]), _span(entry["age_seconds"])
    sentences = [f"{entry['status']}, {size}, {age} old, {life}"]
    if entry["key"] != key:
        sentences.append(f"Under the key {entry['key']}")
    if entry.get("method", "GET") != "GET":
        sentences.append(f"For a {entry['method']} with one body")
    if entry.get("per_user"):
        sentences.append("For one user")
    if entry.get("private"):
        sentences.append("Only for clients whom the origin accepts")
    if entry["vary"]:
        sentences.append(f"One variant by {', '.join(entry['vary'])}")
    sentences += [f"{name.title()}: {value}" for name, value in entry["headers"].items()]
    return ". ".join(sentences)


def _past(past: Json, with_host: bool) -> str:
    host = f" for {past['host']}" if with_host and past["host"] else ""
    text = (
        f"{_span(past['seconds_ago'])} ago, a {past['method']}{host} got {past['status']} after"
        f" {format_duration(past['wait_seconds'])}: {past['reason']}"
    )
    if others := {cause["reason"] for cause in past.get("causes", ())} - {past["reason"]}:
        text += f", and also {', '.join(sorted(others))}"
    if past["cookie_names"]:
        text += f". It sent the cookies {', '.join(past['cookie_names'])}"
    if past["refused_share"]:
        text += f". It first waited for a fetch that it could not share: {past['refused_share']}"
    return text


def _span(seconds: float) -> str:
    """In the largest unit of which it has two."""
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"
