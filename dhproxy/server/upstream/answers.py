"""Short, bounded memory of what origins have answered, with one question for all who wait."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from dhproxy.clock import Clock
from dhproxy.http.keyed_digest import KeyedDigest
from dhproxy.http.messages import ProxyError

T = TypeVar("T")


@dataclass(slots=True)
class _Question(Generic[T]):
    task: asyncio.Task[tuple[T, float]]
    waiters: int = 0


class Answers(Generic[T]):
    def __init__(self, clock: Clock, most: int) -> None:
        self._clock, self._most = clock, most
        self._digest = KeyedDigest()
        self._known: OrderedDict[bytes, tuple[float, float, T]] = OrderedDict()
        self._open: dict[bytes, _Question[T]] = {}

    def key_for(self, *parts: object) -> bytes:
        """The parts may hold credentials, which are then not kept."""
        return self._digest.of(repr(parts).encode()).encode()

    def get(self, key: bytes) -> T | None:
        known = self._known.get(key)
        return known[2] if known and known[0] <= self._clock.time() < known[1] else None

    def put(self, key: bytes, answer: T, seconds: float) -> None:
        self.forget(key)
        if seconds > 0:
            now = self._clock.time()
            self._known[key] = now, now + seconds, answer
            if len(self._known) > self._most:
                self._known.popitem(last=False)

    def forget(self, key: bytes) -> None:
        self._known.pop(key, None)

    async def ask(self, key: bytes, ask: Callable[[], Coroutine[Any, Any, tuple[T, float]]]) -> T:
        """`ask` gives the answer and the seconds for which it holds. Raises its ProxyError."""
        if (known := self.get(key)) is not None:
            return known
        if (question := self._open.get(key)) is None:
            question = self._open[key] = _Question(asyncio.create_task(ask()))
        question.waiters += 1
        try:
            answer, seconds = await asyncio.shield(question.task)
        except ProxyError as error:
            raise error.again() from None
        finally:
            question.waiters -= 1
            is_over = question.task.done() or not question.waiters
            if closes := is_over and self._open.get(key) is question:
                del self._open[key]
                question.task.cancel()
        if closes:
            self.put(key, answer, seconds)
        return answer
