"""A sparse index of Rust crates."""

from dhproxy.server.config.repositories.kind import RepositoryKind

KIND = RepositoryKind(
    name="cargo",
    setup=(
        'source.crates-io.replace-with = "dhproxy"',
        'source.dhproxy.registry = "sparse+{url}/"',
    ),
    files=r"\.crate$|/\d+\.\d+\.\d+(?:[-+][^/]*)?/download$",
    with_links=r"/config\.json$",
    json_links=("dl",),
    absolute_links=True,
)
