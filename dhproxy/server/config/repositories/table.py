"""Every kind of repository, by its name."""

from dhproxy.errors import InputError
from dhproxy.server.config.origins import Origin, parse_origins
from dhproxy.server.config.repositories import (
    apt,
    cargo,
    conda,
    go,
    huggingface,
    maven,
    npm,
    oci,
    pypi,
)
from dhproxy.server.config.repositories.kind import RepositoryKind

KINDS: dict[str, RepositoryKind] = {
    module.KIND.name: module.KIND
    for module in (pypi, npm, oci, huggingface, apt, conda, maven, go, cargo)
}
Mirror = tuple[RepositoryKind, tuple[Origin, ...]]


def parse_kind(text: str) -> RepositoryKind:
    if (kind := KINDS.get(text.strip().lower())) is None:
        raise InputError(f"{text[:40]!r} is not a kind of repository; write {', '.join(KINDS)}")
    return kind


def parse_mirrors(text: str) -> tuple[Mirror, ...]:
    """Commas or spaces part them. A URL with no kind before it joins the pool of the last."""
    mirrors: list[Mirror] = []
    for word in text.replace(",", " ").split():
        name, equals, url = word.partition("=")
        if equals and ":" not in name:
            mirrors.append((parse_kind(name), parse_origins(url)))
        elif mirrors:
            mirrors[-1] = mirrors[-1][0], mirrors[-1][1] + parse_origins(word)
        else:
            raise InputError("write a kind and a URL, such as pypi=https://index.example.org")
    return tuple(mirrors)
