"""What a mirror's response says about who may have it. `pipeline/mirrors/access.py` has decided
that, so the origin's word is brought into line. Pure functions.
"""

from dhproxy.http.failures import is_origin_trouble
from dhproxy.http.fields import Fields, without
from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.mirror.heads import without_members
from dhproxy.server.upstream.base import UpstreamResponse
from dhproxy.server.upstream.verdicts import version_in

_CONTROLS = (b"cache-control", b"cdn-cache-control")
_SHARED = frozenset({b"private", b"public", b"s-maxage"})
_LIFETIME = frozenset({b"max-age", b"public", b"s-maxage"})


def of_response(route: MirrorRoute, response: UpstreamResponse, logged_in: bool) -> Fields:
    """`logged_in` says that the request had credentials, be they the mirror's own."""
    status, fields = response.status, response.fields
    if route.overrides.is_private:
        # One client's right may have ended or begun since it was checked. Others must get neither
        # its 404, nor the origin's file in place of a fallback's, nor a later version.
        is_its_own = status >= 400 or response.is_from_fallback != route.is_for_fallback
        if route.version and 200 <= status < 300:
            is_its_own |= version_in(response.index) != route.version
        control = b"private, no-store" if is_its_own else b"private"
        fields = without(without_members(fields, _CONTROLS[0], _SHARED), {_CONTROLS[1]})
        return [*fields, (b"Cache-Control", control)]
    gone = frozenset({b"private"} if logged_in else ())
    if status >= 400 and not is_origin_trouble(status):
        gone |= _LIFETIME  # With these, a stranger's 404 would also answer those who may have it.
        fields = without(fields, {b"expires"})
    for name in _CONTROLS if gone else ():
        fields = without_members(fields, name, gone)
    return fields
