"""A Go module proxy, with the checksum database behind it."""

from dhproxy.server.config.repositories.kind import RepositoryKind

KIND = RepositoryKind(
    name="go",
    setup=("go env -w GOPROXY={url}",),
    # A branch or a short version such as v1.2 may stand where a version does, and moves.
    files=r"/@v/v\d+\.\d+\.\d+(?:[-+][^/]*)?\.(?:info|mod|zip)$|/sumdb/[^/]+/tile/",
)
