"""A hub of models and data sets, for huggingface_hub."""

from dhproxy.server.config.repositories.kind import RepositoryKind

KIND = RepositoryKind(
    name="huggingface",
    setup=("export HF_ENDPOINT={url}",),
    files=r"/resolve/[0-9a-f]{40}/.",
    redirect_fields=(b"x-repo-commit", b"x-linked-etag", b"x-linked-size"),
)
