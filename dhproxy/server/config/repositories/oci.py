"""A registry of container images (the OCI distribution specification)."""

from dhproxy.server.config.repositories.kind import RepositoryKind

KIND = RepositoryKind(
    name="oci",
    setup=("docker pull {host}/IMAGE",),
    files=r"/(?:blobs|manifests)/sha(?:256:[0-9a-f]{64}|512:[0-9a-f]{128})$",
    uncached=r"/blobs/uploads(?:/[^/]*)?$|/_catalog$",
    digest=r"/(?:blobs|manifests)/(?P<algorithm>sha256|sha512):(?P<hex>[0-9a-f]+)$",
    token_scope=r"^(.+)/(?:blobs|manifests|referrers|tags)/[^/]+$",
    has_pages=True,
    api_path="/v2",
    at_root=True,
    vary=(b"accept",),
    redirect_fields=(b"docker-content-digest", b"docker-distribution-api-version"),
)
