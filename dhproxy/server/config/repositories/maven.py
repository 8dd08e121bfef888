"""A repository for Maven and Gradle."""

from dhproxy.server.config.repositories.kind import RepositoryKind

KIND = RepositoryKind(
    name="maven",
    setup=("<mirror><id>dhproxy</id><mirrorOf>central</mirrorOf><url>{url}</url></mirror>",),
    # ARTIFACT/VERSION/ARTIFACT-VERSION..., or one build of a snapshot, which its time names.
    files=r"/([^/]+)/([^/]+)(?<!SNAPSHOT)/\1-\2[-.][^/]+$"
    r"|-SNAPSHOT/[^/]{1,255}-\d{8}\.\d{6}-\d+[-.][^/]+$",
)
