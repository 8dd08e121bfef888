"""A Debian repository."""

from dhproxy.server.config.repositories.kind import RepositoryKind

KIND = RepositoryKind(
    name="apt",
    setup=("deb {url} SUITE main",),
    files=r"/by-hash/\w+/[0-9a-f]{32,}$"
    r"|/pool/.*\.(?:[ud]?deb|dsc|diff\.gz|tar\.\w+(?:\.asc)?)$|/[^/_]+_[^/_]+_[^/_]+\.[ud]?deb$",
    digest=r"/by-hash/(?P<algorithm>SHA1|SHA256|SHA512)/(?P<hex>[0-9a-f]{40,})$",
)
