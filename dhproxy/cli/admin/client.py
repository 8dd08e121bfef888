"""A command's request to a proxy's admin port."""

import json
from collections.abc import Callable, Mapping
from http.client import HTTPConnection, HTTPException
from typing import Annotated, Any, TypeVar

from cyclopts import Parameter

from dhproxy.cli.admin.addresses import admin_addresses
from dhproxy.errors import DhproxyError
from dhproxy.server.config.kinds import TOKEN
from dhproxy.units import Address

_TIMEOUT = 30
_LONGEST_ANSWER = 2**24
_Read = TypeVar("_Read")

AdminFlag = Annotated[list[str] | None, Parameter(env_var="DHPROXY_ADMIN")]
TokenFlag = Annotated[str | None, Parameter(env_var="DHPROXY_ADMIN_TOKEN")]


class AdminClient:
    """Making one checks the flags, and asks nobody."""

    def __init__(self, admin: list[str] | None, token: str | None) -> None:
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {TOKEN.parse(token)}"
        listed = admin or ["127.0.0.1:8081"]
        self.addresses = [address for text in listed for address in admin_addresses(text)]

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
