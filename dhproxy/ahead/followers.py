"""Which keys are requested soon after a page."""

import math
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)

_WINDOW = 10.0
"""Without a Referer, a request follows what its client asked for within this many seconds."""
_MOST_EARLIER = 3
"""Of those requests it follows the first, which is likely to be the page, and the latest."""
_LEAST_SHARE = 0.05
_FORESEEN_ODDS = 0.2
"""With these odds, a follower can count on being prefetched at the usual price."""
_MOST_VIEWS = 64
"""At this many views a page's counts are halved, so that they track a page that changes."""
_MOST_FOLLOWERS = 128
_LINKS_PER_PAGE = 4
_MOST_CLIENTS = 4096


class Page(Generic[Key]):
    __slots__ = ("counts", "likely", "quiet_until", "viewed", "views")

    def __init__(self) -> None:
        self.views = 0.0
        self.viewed = -math.inf
        self.counts: dict[Key, float] = {}
        """How many of the views each key followed."""
        self.likely: list[Key] | None = None
        self.quiet_until = -math.inf
        """Until then, a view need not look for followers to prefetch."""

    def likely_followers(self) -> list[Key]:
        """The likeliest first."""
        if self.likely is None:
            least = self.views * _LEAST_SHARE
            self.likely = [key for key, count in self.counts.items() if count >= least]
            self.likely.sort(key=self.counts.__getitem__, reverse=True)
        return self.likely

    def odds(self, key: Key) -> float:
        """That it follows a view. A view whose followers are yet to come counts against it."""
        count = self.counts[key]
        return count / max(self.views - count, 1)


class Followers(Generic[Key]):
    """Keeps hashes of URLs and clients, never their text."""

    def __init__(self, most_pages: int) -> None:
        self.pages: OrderedDict[int, Page[Key]] = OrderedDict()
        """By the hash of the URL."""
        self.most_pages = most_pages
        self._links = 0
        self._clients: OrderedDict[int, list[tuple[float, int]]] = OrderedDict()

    def learn(
        self, now: float, key: Key | None, url: Hashable, referer: Hashable, client: Hashable
    ) -> float:
        """Returns how long ago a page foretold this request, or 0 if none did.

        The arguments are those of `Planner.request`.
        """
        head_start = 0.0
        if referer is not None:
            if key is not None and referer != url:
                head_start = self._follow(now, hash(referer), key)
        elif client is not None and url is not None:
            head_start = self._follow_client(hash(client), now, hash(url), key)
        if url is not None:
            self._view(now, hash(url))
        return head_start

    def _view(self, now: float, url: int) -> None:
        page = self.pages.get(url)
        if page is None:
            page = self.pages[url] = Page()
            self._trim()
        else:
            self.pages.move_to_end(url)
            if page.views >= _MOST_VIEWS:
                self._halve(page)
        page.views += 1
        page.viewed, page.likely = now, None

    def _follow(self, now: float, url: int, key: Key) -> float:
        page = self.pages.get(url)
        if page is None:
            return 0.0
        count, head_start = page.counts.get(key), 0.0
        if count is not None:
            if now < page.viewed + _WINDOW and page.odds(key) >= _FORESEEN_ODDS:
                head_start = now - page.viewed
            if count < page.views:
                page.counts[key] = count + 1
        elif len(page.counts) < _MOST_FOLLOWERS:
            page.counts[key] = 1
            self._links += 1
            self._trim()
        return head_start

    def _follow_client(self, client: int, now: float, url: int, key: Key | None) -> float:
        earlier = [view for view in self._clients.pop(client, ()) if view[0] > now - _WINDOW]
        if len(earlier) > _MOST_EARLIER:
            del earlier[1]
        pages = [page for _, page in earlier]
        head_start = 0.0
        if url not in pages:
            if key is not None:
                for page in pages:
                    head_start = max(head_start, self._follow(now, page, key))
            earlier.append((now, url))
        self._clients[client] = earlier
        if len(self._clients) > _MOST_CLIENTS:
            self._clients.popitem(last=False)
        return head_start

    def _halve(self, page: Page[Key]) -> None:
        kept = {key: count / 2 for key, count in page.counts.items() if count > 1}
        self._links -= len(page.counts) - len(kept)
        page.views, page.counts = page.views / 2, kept

    def _trim(self) -> None:
        most_links = self.most_pages * _LINKS_PER_PAGE
        while len(self.pages) > self.most_pages or self._links > most_links:
            self._links -= len(self.pages.popitem(last=False)[1].counts)
