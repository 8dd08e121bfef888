"""A Python package index (PEP 503, 658 and 691)."""

from dhproxy.server.config.repositories.kind import RepositoryKind

KIND = RepositoryKind(
    name="pypi",
    setup=("pip config set global.index-url {root}/", "export UV_DEFAULT_INDEX={root}/"),
    setup_without_tls=("pip config set global.trusted-host {host}",),
    files=r"\.(?:whl|zip|egg|tgz|tar|tar\.(?:gz|bz2|xz|zst))(?:\.metadata|\.asc)?$",
    api_path="/simple",
    vary=(b"accept",),
    with_links="",
    json_links=("files.*.url", "urls.*.url", "releases.*.*.url"),
    html_links=True,
)
