"""`dhproxy purge`."""

import shlex
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.admin.client import (
    AdminClient,
    AdminFlag,
    Json,
    TokenFlag,
    is_path_or_url,
    node_of,
)
from dhproxy.cli.common.shell import JsonFlag, note, print_json
from dhproxy.errors import InputError


def purge(
    url: str | None = None,
    /,
    *,
    prefix: str | None = None,
    group: Annotated[str | None, Parameter(name=["--group", "--tag"])] = None,
    everything: Annotated[bool, Parameter(name="--all")] = False,
    soft: bool = False,
    admin: AdminFlag = None,
    admin_token: TokenFlag = None,
    json_output: JsonFlag = False,
) -> int:
    """Remove pages from running proxies, even pages that are still being fetched.

    Parameters
    ----------
    url
        A path such as /a.css, on any host, or a whole URL. Every variant goes.
    prefix
        Purge all that begin with this path or URL.
    group
        Purge all with this name in Cache-Groups, or in a --tag-header.
    everything
        Purge everything.
    soft
        Mark the pages expired and keep them, so that they can be revalidated or served stale.
    """
    choices = {"url": url, "prefix": prefix, "group": group, "all": everything or None}
    order = {name: value for name, value in choices.items() if value is not None}
    if len(order) != 1:
        raise InputError("say what to purge with just one of URL, --prefix, --group and --all")
    if (url or prefix or "").startswith("*"):
        raise InputError(_wildcard_advice("*"))
    if not all(order.values()) or not is_path_or_url(url or prefix or "/"):
        raise InputError("give a path that begins with /, a whole URL, or a group's name")
    order |= {"soft": True} if soft else {}
    client = AdminClient(admin, admin_token)
    ask = partial(client.post, path="/purge", order=order, read=_counts)
    with ThreadPoolExecutor() as pool:
        nodes = list(pool.map(partial(node_of, ask), client.addresses))

    ok = all(node["ok"] for node in nodes)
    if json_output:
        print_json({"ok": ok, "purged": sum(n.get("purged", 0) for n in nodes), "nodes": nodes})
    for node in nodes:
        if not node["ok"]:
            note(f"dhproxy: {node['admin']}: {node['error']}")
        elif not json_output:
            print(
                f"{node['admin']}: {node['purged']} purged, {node['outdated']} outdated in flight"
            )
    # A URL may hold a `*` of its own, so that is purged first.
    if not any(node.get("purged") for node in nodes):
        if "*" in (url or prefix or ""):
            note(f"dhproxy: {_wildcard_advice(url or prefix or '')}")
        elif ok and url and url.endswith("/"):
            note("dhproxy: that names one page; for all below it, add --prefix before it")
    return 0 if ok else 1


def _counts(answer: Json) -> Json:
    return {name: int(answer[name]) for name in ("purged", "outdated")}


def _wildcard_advice(text: str) -> str:
    start, _, rest = text.partition("*")
    if rest.strip("*") or not start:
        return "`*` is no wildcard here; --prefix and --group purge many pages, and --all every one"
    return f"`*` is no wildcard here; did you mean --prefix {shlex.quote(start)}?"
