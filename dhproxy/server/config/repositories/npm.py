"""A registry for npm, pnpm and Yarn."""

from dhproxy.server.config.repositories.kind import RepositoryKind

KIND = RepositoryKind(
    name="npm",
    setup=("npm config set registry {url}/",),
    files=r"/-/.*\.tgz$|/[0-9a-f]{40}$",
    uncached=r"/-/(?:whoami|ping|user/.*|v1/(?:login|done).*|npm/v1/(?:user|tokens).*)$",
    vary=(b"accept",),
    with_links=r"^(?!.*/-/)",
    json_links=("versions.*.dist.tarball", "dist.tarball"),
    absolute_links=True,
)
