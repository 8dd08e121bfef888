"""Keys whose last response could not be shared, so that the next burst does not wait."""

from collections import OrderedDict

from dhproxy.http.not_stored import NotStored

LIMIT = 20_000
SECONDS = 120


class UncacheableKeys:
    """Holds hashes, so that long urls take no more room. A collision only costs coalescing."""

    def __init__(self) -> None:
        self._until: OrderedDict[tuple[int, bool], tuple[float, NotStored]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._until)

    def add(self, key: str, now: float, credentials_only: bool, reason: NotStored) -> None:
        mark = (hash(key), credentials_only)
        self._until[mark] = now + SECONDS, reason
        self._until.move_to_end(mark)
        if len(self._until) > LIMIT:
            self._until.popitem(last=False)

    def clear(self, key: str, credentials: bool) -> None:
        """A fetch, with or without credentials, had a response that could be shared."""
        if self._until:
            self._until.pop((hash(key), False), None)
            if credentials:
                self._until.pop((hash(key), True), None)

    def reason_for(self, key: str, now: float, credentials: bool) -> NotStored | None:
        """Why the last response could not be shared, if that holds for such a request."""
        if self._until:
            for credentials_only in (True, False) if credentials else (False,):
                mark = self._until.get((hash(key), credentials_only))
                if mark is not None and now < mark[0]:
                    return mark[1]
        return None
