"""`dhproxy list`."""

from collections.abc import Iterator
from itertools import islice
from typing import Annotated

from dhproxy.cli.admin.client import AdminClient, AdminFlag, Json, TokenFlag, is_path_or_url
from dhproxy.cli.common.shell import JsonFlag, note, parsed_by, printable
from dhproxy.errors import InputError
from dhproxy.units import Address, format_duration, format_size, parse_count

_ROW = "{:>6}  {:>9}  {:>9}  {:>9}  {}"


def list_entries(
    *,
    prefix: str | None = None,
    group: str | None = None,
    limit: Annotated[int | None, parsed_by(parse_count, "N")] = None,
    admin: AdminFlag = None,
    admin_token: TokenFlag = None,
    json_output: JsonFlag = False,
) -> int:
    """Show what running proxies have stored, with each entry's size, age and lifetime.

    Parameters
    ----------
    prefix
        List only the entries that begin with this path or URL.
    group
        List only the entries with this group or tag.
    limit
        The most entries to list for each proxy.
    """
    if prefix is not None and group is not None:
        raise InputError("give either --prefix or --group")
    if prefix is not None and not is_path_or_url(prefix):
        raise InputError("give --prefix a path that begins with /, or a whole URL")
    order = {"prefix": prefix or "/"} if group is None else {"group": group}
    client = AdminClient(admin, admin_token)

    def ask(address: Address) -> Json:
        entries = islice(_entries(client, address, order), limit)
        if json_output:
            return {"entries": [*entries]}
        note(f"{address}: {_print(entries):,} listed")
        return {}

    return client.ask_in_turn(ask, json_output)


def _entries(client: AdminClient, address: Address, order: Json) -> Iterator[Json]:
    after = ""
    while after is not None:
        entries, after = client.post(
            address, "/list", order | {"after": after}, lambda page: (page["entries"], page["next"])
        )
        yield from entries


def _print(entries: Iterator[Json]) -> int:
    """As they come. Returns how many there were."""
    count = 0
    for count, entry in enumerate(entries, 1):
        if count == 1:
            print(_ROW.format("status", "size", "age", "fresh for", "URL"))
        ttl = format_duration(entry["ttl_seconds"]) if entry["ttl_seconds"] > 0 else "expired"
        age, size = format_duration(max(entry["age_seconds"], 0)), format_size(entry["bytes"])
        by = [f"{entry['method']} body"] if entry.get("method", "GET") != "GET" else []
        by += ["user"] * entry.get("per_user", False) + entry["vary"]
        varies = f"  (by {', '.join(by)})" if by else ""
        varies += "  (private)" * entry.get("private", False)
        print(printable(_ROW.format(entry["status"], size, age, ttl, entry["url"] + varies)))
    return count
