"""An entry's terms as JSON values. The index and the snapshot both store them, so the list is
part of both formats.
"""

from typing import Any

from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.sharing import Audience


def encode_meta(meta: CacheMeta) -> list[object]:
    return [
        *(meta.audience.name, meta.generated_at, meta.expires, meta.must_revalidate),
        *(meta.stale_while_revalidate, meta.stale_if_error, meta.has_validator),
        [name.decode("latin-1") for name in meta.vary],
        sorted(meta.groups),
    ]


def decode_meta(values: list[Any]) -> CacheMeta:
    meta = CacheMeta(Audience[values[0]], *values[1:7])
    vary, groups = values[7:]
    meta.vary = tuple(name.encode("latin-1") for name in vary)
    if groups:
        meta.groups = frozenset(groups)
    return meta
