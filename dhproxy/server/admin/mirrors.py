"""The mirrors' part of the status page."""

import shlex
from typing import Any

from dhproxy.server.admin.view import NodeView
from dhproxy.server.config import client_setup
from dhproxy.server.config.origins import HostPattern


def mirrors_of(node: NodeView) -> dict[str, Any]:
    settings = node.deps.settings
    urls = list(node.urls) or client_setup.listening_urls(settings)
    shown = [
        {
            "name": f"{route.kind.name} at {route.place}/",
            "setup": client_setup.lines_for(route, urls),
            **_left_out(node, route.download_hosts, {route.place}),
        }
        for route in client_setup.mirrors_of(settings)
    ]
    if hosts := ", ".join(map(str, settings.forward_hosts)):
        setup = [client_setup.line_for_forwarding(urls)]
        places = {place for place, _ in node.findings.left_out}
        places -= {route.place for route in client_setup.mirrors_of(settings)}
        left_out = _left_out(node, settings.download_hosts, places)
        shown.append({"name": f"Forwarding to {hosts}", "setup": setup, **left_out})
    problems = reversed(node.findings.problems.items())
    return {"repositories": shown, "problems": [f"{path}: {text}" for path, text in problems]}


def _left_out(node: NodeView, listed: tuple[HostPattern, ...], places: set[str]) -> dict[str, Any]:
    hosts = {
        server.authority: None
        for place, server in node.findings.left_out
        if place in places and not any(pattern.matches(server) for pattern in listed)
    }
    every = ",".join([*map(str, listed), *hosts])
    return {"left_out": [*hosts], "setting": f"--download-hosts {shlex.quote(every)}"}
