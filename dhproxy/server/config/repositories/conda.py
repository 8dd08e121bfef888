"""Channels for conda, mamba and pixi."""

from dhproxy.server.config.repositories.kind import RepositoryKind

KIND = RepositoryKind(
    name="conda",
    setup=("conda config --set channel_alias {url}",),
    files=r"\.(?:conda|tar\.bz2)$|/[0-9a-f]{64}\.msgpack\.zst$",
    digest=r"/(?P<hex>[0-9a-f]{64})\.msgpack\.zst$",
)
