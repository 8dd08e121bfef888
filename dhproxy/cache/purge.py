"""What a purge covers. Unsafe methods invalidate by the same means."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from dhproxy.cache.key import host_name, normal_target, split_url
from dhproxy.http.claims import HOST_MARK


class Scope(StrEnum):
    URL = "url"
    PREFIX = "prefix"
    GROUP = "group"
    ALL = "all"


class Purged(NamedTuple):
    """How many entries and how many fetches under way some purges reached."""

    purged: int
    outdated: int


@dataclass(frozen=True)
class Purge:
    scope: Scope
    value: str = ""
    """A target, the start of one, in its normal spelling; or a group's name."""
    hosts: frozenset[str] | None = None
    """Host names without ports, where "" stands for urls that name none. None is every site.

    A name after `HOST_MARK` stands for the entries that were fetched for that forwarded host.
    """
    expire_at: float | None = None
    """For a soft purge, the Unix time by which the entries expire. They stay stored."""
    more_groups: frozenset[str] = frozenset()
    """Beside `value`. Only `merged` gives a purge any, and what is stored or sent has none."""

    def __post_init__(self) -> None:
        if self.scope is not Scope.GROUP:
            object.__setattr__(self, "value", normal_target(self.value))

    @cached_property
    def groups(self) -> frozenset[str]:
        """The names that a purge by group takes."""
        return self.more_groups | {self.value}

    @property
    def host_groups(self) -> list[str]:
        return [host for host in self.hosts or () if host.startswith(HOST_MARK)]

    def reaches(self, site: str, groups: frozenset[str] | None = frozenset()) -> bool:
        """`groups` is None for a fetch whose response has not come."""
        if self.hosts is None or host_name(site) in self.hosts:
            return True
        return any(groups is None or group in groups for group in self.host_groups)

    def covers(self, url: str, groups: frozenset[str] | None) -> bool:
        site, target = split_url(url)
        if not self.reaches(site, groups):
            return False
        match self.scope:
            case Scope.URL:
                return normal_target(target) == self.value
            case Scope.PREFIX:
                return normal_target(target).startswith(self.value)
            case Scope.GROUP:
                return not self.groups.isdisjoint(groups or ())
            case Scope.ALL:
                return True


def merged(purges: Iterable[Purge]) -> list[Purge]:
    """With those that differ only in their group as one, which takes one pass over the cache."""
    others = []
    names: defaultdict[tuple[frozenset[str] | None, float | None], set[str]] = defaultdict(set)
    for purge in purges:
        if purge.scope is Scope.GROUP:
            names[purge.hosts, purge.expire_at].update(purge.more_groups, [purge.value])
        else:
            others.append(purge)
    return others + [
        Purge(Scope.GROUP, groups.pop(), hosts, expire_at, frozenset(groups))
        for (hosts, expire_at), groups in names.items()
    ]
