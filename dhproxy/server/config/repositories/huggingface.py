"""A hub of models and data sets, for huggingface_hub.

A client that learns a file's Xet hash, from a header or from a listing, gets the file from the Xet
store and not through the proxy.
"""

from dhproxy.server.config.repositories.kind import RepositoryKind

_API = r"^(?!.*/resolve/).*/api/"
_REPOSITORY = r"(?:models|datasets|spaces|kernels|resolve-cache)/."

KIND = RepositoryKind(
    name="huggingface",
    setup=("export HF_ENDPOINT={url}",),
    files=r"/resolve/[0-9a-f]{40}/.",
    # Searches, accounts and tokens differ from user to user.
    uncached=rf"{_API}(?:(?!{_REPOSITORY})|.*/(?:xet-\w+-token/.*|auth-check|jwt)$)",
    redirect_fields=(b"x-repo-commit", b"x-linked-etag", b"x-linked-size"),
    dropped_fields=frozenset({b"accept"}),
    hidden_fields=frozenset({b"x-xet-hash", b"x-xet-refresh-route"}),
    has_pages=True,
    with_links=rf"{_API}.*/tree/",
    json_blanks=("*.xetHash",),
    absolute_links=True,
)
