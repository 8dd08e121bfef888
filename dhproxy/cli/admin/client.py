"""A command's request to a proxy's admin port."""

import json
import re
from collections.abc import Callable, Mapping
from http.client import HTTPConnection, HTTPException
from typing import Annotated, Any, TypeVar

from cyclopts import Parameter

from dhproxy.cli.admin.addresses import admin_addresses
from dhproxy.cli.common.shell import note, print_json
from dhproxy.errors import DhproxyError
from dhproxy.server.config.kinds import TOKEN
from dhproxy.units import Address

_TIMEOUT = 30
_LONGEST_ANSWER = 2**24
_Read = TypeVar("_Read")

Json = dict[str, Any]
Ask = Callable[[Address], Json]

_WHERE = "A proxy's admin address; 127.0.0.1:8081 if none. Repeat it, or use commas, for several."
AdminFlag = Annotated[list[str] | None, Parameter(env_var="DHPROXY_ADMIN", help=_WHERE)]
TokenFlag = Annotated[
    str | None,
    Parameter(env_var="DHPROXY_ADMIN_TOKEN", help="The proxies' token, if they have one."),
]


def is_path_or_url(text: str) -> bool:
    return re.match(r"(?i)/|https?://", text) is not None


def node_of(ask: Ask, address: Address) -> Json:
    """One proxy's part of `--json`: what `ask` returns, or the DhproxyError that it raises."""
    try:
        return {"admin": str(address), "ok": True, **ask(address)}
    except DhproxyError as error:
        return {"admin": str(address), "ok": False, "error": str(error)}


class AdminClient:
    """Making one checks the flags, and asks nobody."""

    def __init__(self, admin: list[str] | None, token: str | None) -> None:
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {TOKEN.parse(token)}"
        listed = admin or ["127.0.0.1:8081"]
        self.addresses = [address for text in listed for address in admin_addresses(text)]

    def ask_in_turn(self, ask: Ask, as_json: bool) -> int:
        """One proxy's failure is reported, and does not stop the rest. Returns the exit code."""
        nodes = []
        for address in self.addresses:
            nodes.append(node := node_of(ask, address))
            if not node["ok"]:
                note(f"dhproxy: {address}: {node['error']}")
        ok = all(node["ok"] for node in nodes)
        if as_json:
            print_json({"ok": ok, "nodes": nodes})
        return 0 if ok else 1

    def post(
        self, address: Address, path: str, order: Mapping[str, Any], read: Callable[[Any], _Read]
    ) -> _Read:
        """`read` takes what it needs from the JSON answer. Raises DhproxyError."""
        connection = HTTPConnection(*address, timeout=_TIMEOUT)
        try:
            connection.request("POST", path, json.dumps(order), self._headers)
            response = connection.getresponse()
            answer = json.loads(response.read(_LONGEST_ANSWER))
            if response.status == 200:
                return read(answer)
            error = str(answer["error"])
        except OSError as failure:
            cause = (failure.strerror or str(failure)).lower()
            error = f"{cause}; is a proxy running with this --admin?"
        except (HTTPException, ValueError, LookupError, TypeError):
            error = f"this is not a dhproxy admin port, or is of a release without {path}"
        finally:
            connection.close()
        raise DhproxyError(error)
