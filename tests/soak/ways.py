"""The set-ups that share a run's requests. To soak a new setting, add it to FEATURES."""

from dataclasses import dataclass, field

LIMIT_SECONDS, ABANDONED_SECONDS = 2, 1
SETTINGS = {
    "k": 60,
    "max_bytes": "4MiB",
    "max_object_bytes": "1MiB",
    **{
        f"{name}_timeout": f"{LIMIT_SECONDS}s" for name in ("first_byte", "between_bytes", "client")
    },
    "abandoned_timeout": f"{ABANDONED_SECONDS}s",
    "follow_redirects": "127.0.0.1",
}
DISK = {"k": 200, "max_bytes": "1MiB", "max_object_bytes": "256KiB", "max_disk_bytes": "24MiB"}
FEATURES = {
    "compress": {"compress": "true"},
    "fetch-ahead": {"fetch_ahead": "25%"},
    "cached POSTs": {"cache_methods": "POST"},
    "per user": {"per_user": "true"},
    "hedge": {"hedge": "true"},
    "shadow": {"shadow": "adaptive"},
}
"""Settings that must make no reply wrong, by their names in the settings file."""


@dataclass(frozen=True)
class Way:
    tls: bool = False
    """To clients and to origins."""
    http2: bool = False
    """The clients share a connection."""
    disk: bool = False
    pool: bool = False
    """Of two members: one is sick, and the other never fails."""
    features: tuple[str, ...] = ()
    extra: dict = field(default_factory=dict)
    """Settings that beat all others."""

    @property
    def settings(self):
        settings = SETTINGS | (DISK if self.disk else {})
        for name in self.features:
            settings |= FEATURES[name]
        return settings | self.extra


_ALL = (*FEATURES,)
_UNCOMPRESSED = tuple(name for name in FEATURES if name != "compress")
WAYS = {
    "tcp": Way(),
    "tls-pool": Way(tls=True, pool=True, features=("compress",)),
    "h2c": Way(http2=True, features=_ALL),
    "h2-pool": Way(tls=True, http2=True, pool=True, features=_UNCOMPRESSED),
    "tcp-disk-pool": Way(disk=True, pool=True, features=_ALL),
    "tls-disk": Way(tls=True, disk=True, features=_UNCOMPRESSED),
    "h2c-disk-pool": Way(http2=True, disk=True, pool=True),
    "h2-disk": Way(tls=True, http2=True, disk=True, features=_ALL),
}
