"""A client's connection: requests answered in order, with back-pressure and time limits."""

import asyncio
import contextlib
from collections import deque
from typing import Protocol, cast

from dhproxy.http.layout import Layout
from dhproxy.http.messages import Refusal, Request
from dhproxy.server.exchange import Exchange
from dhproxy.server.inflow import Inflow
from dhproxy.server.parser import SLICE, Parser
from dhproxy.server.settings import Settings
from dhproxy.server.wire import Outbox, Wire

LINGER_SECONDS = 2.0
"""How long to go on reading after our last reply, lest a reset overtake it (RFC 9112, 9.6)."""
STALLED_SECONDS = 3.0
HALF_CLOSED_SECONDS = 2.0
"""How long a reply may fall silent before a client that closed its side counts as gone."""


class Handler(Protocol):
    def answer_at_once(
        self, wire: Wire, target: bytes, layout: Layout, values: list[bytes]
    ) -> bool: ...

    async def answer(self, exchange: Exchange) -> None: ...

    def turn_away(self, wire: Wire, refusal: Refusal) -> None:
        """Reply to what never became a request."""


class Connection(asyncio.Protocol):
    wire: Wire

    def __init__(
        self, handler: Handler, outbox: Outbox, registry: set["Connection"], most: int
    ) -> None:
        self._handler = handler
        self._outbox = outbox
        self._registry = registry
        self._most = most
        self._parser = Parser(self._offer, self._on_request, self._regulate)
        self._queue: deque[Exchange | Refusal] = deque()
        self._current: Exchange | None = None
        self._task: asyncio.Task[None] | None = None
        self._unfed = b""
        self._reading = True
        self._deaf = False
        """Whether input is thrown away."""
        self._closing = False
        self._state: object = None
        self._since = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.wire = Wire(cast(asyncio.Transport, transport), self._outbox)
        self._registry.add(self)
        if len(self._registry) > self._most:
            self._refuse(Refusal(503, "the proxy has too many connections", "max_connections"))

    def connection_lost(self, exc: Exception | None) -> None:
        self._registry.discard(self)
        self._deaf = self._closing = True
        self._queue.clear()
        self._parser.close()
        if self._task is not None:
            self._task.cancel()

    def data_received(self, data: bytes) -> None:
        if self._deaf:
            return
        if self._unfed or len(data) > SLICE:
            self._unfed += data
            self._advance()
            return
        try:
            self._parser.feed(data)
        except Refusal as refusal:
            self._refuse(refusal)

    def eof_received(self) -> bool:
        self.wire.half_closed = True
        self.wire.flush()
        if self._closing or self.wire.secure:  # TLS has no half-close here.
            return False
        self._advance()
        return True

    def pause_writing(self) -> None:
        self.wire.paused = True

    def resume_writing(self) -> None:
        self.wire.resume()
        if self._current is None:
            self.wire.pinned = None
            # The transport is in the middle of a write, and must not be closed from within it.
            asyncio.get_running_loop().call_soon(self._advance)

    def wind_down(self) -> None:
        """Let the next reply be the last."""
        self.wire.last_reply = True

    def holds_up_a_stream(self, now: float) -> bool:
        busy = self._current is not None and self.wire.paused
        return busy and self._state is not None and now - self._since > STALLED_SECONDS

    def inspect(self, now: float, settings: Settings) -> None:
        """End the connection if it has been in one state for too long. Call it now and then."""
        wire, current = self.wire, self._current
        unsent = wire.transport.get_write_buffer_size()
        in_head = self._parser.pending > 0 and self._parser.body is None
        state = (wire.writes, unsent, in_head and not unsent, current is None, self._closing)
        if state != self._state:
            self._state, self._since = state, now
        still = now - self._since
        if unsent:
            if still > settings.client_timeout:
                wire.abort()
        elif current is not None:
            if wire.half_closed and current.begun and still > HALF_CLOSED_SECONDS:
                wire.abort()
        elif self._closing:
            if still > LINGER_SECONDS:
                wire.abort(reset=False)
        elif in_head:
            if still > settings.client_timeout:
                self._refuse(Refusal(408, "the request's head took too long to arrive"))
        elif still > settings.idle_timeout or (wire.last_reply and still):
            self._closing = True
            wire.transport.close()

    def _offer(self, target: bytes, layout: Layout, values: list[bytes]) -> bool:
        wire = self.wire
        if self._current is not None or self._queue or wire.paused or wire.last_reply:
            return False
        return self._handler.answer_at_once(wire, target, layout, values)

    def _on_request(self, request: Request, body: Inflow | None, keep_alive: bool) -> None:
        exchange = Exchange(self.wire, request, body, keep_alive)
        if self._current is not None or self._queue or self.wire.paused or self._closing:
            self._queue.append(exchange)
            self._regulate()
        else:
            self._start(exchange)

    def _refuse(self, refusal: Refusal) -> None:
        self._deaf, self._unfed = True, b""
        if self._parser.body is not None:
            self._parser.body.fail(refusal)
        else:
            self._queue.append(refusal)
        self._advance()

    def _start(self, exchange: Exchange) -> None:
        self._current = exchange
        self._task = asyncio.get_running_loop().create_task(self._run(exchange))

    async def _run(self, exchange: Exchange) -> None:
        try:
            await self._handler.answer(exchange)
        finally:
            self._current = self._task = None
            if not self.wire.paused:
                self.wire.pinned = None
            if not exchange.ended:
                self._closing = True
                self.wire.abort()
            elif not exchange.keep_alive:
                self._close()
            elif self._queue or self._unfed or self.wire.half_closed or not self._reading:
                self._advance()

    def _advance(self) -> None:
        """Do all that has become possible: answer what is queued, and parse what is held."""
        while not self._closing:
            free = self._current is None and not self.wire.paused
            if self._queue and free:
                self._take(self._queue.popleft())
            elif self._unfed and not self._is_backed_up():
                data, self._unfed = self._unfed[:SLICE], self._unfed[SLICE:]
                try:
                    self._parser.feed(data)
                except Refusal as refusal:
                    self._refuse(refusal)
            else:
                if self.wire.half_closed and not self._unfed:
                    self._after_last_byte(free)
                break
        self._regulate()

    def _take(self, item: Exchange | Refusal) -> None:
        if isinstance(item, Refusal):
            self._handler.turn_away(self.wire, item)
            self._close()
        else:
            self._start(item)

    def _after_last_byte(self, free: bool) -> None:
        if self._parser.body is not None:
            self._parser.body.fail(Refusal(400, "the request ended before its body did"))
        if free:
            self._close()

    def _is_backed_up(self) -> bool:
        return bool(self._queue) or (self._parser.body is not None and self._parser.body.full)

    def _regulate(self) -> None:
        transport = self.wire.transport
        wanted = self._deaf or not (self._unfed or self._is_backed_up())
        if transport.is_closing():
            return
        if self._unfed and not self._is_backed_up():
            asyncio.get_running_loop().call_soon(self._advance)
        if wanted != self._reading and not self.wire.half_closed:
            self._reading = wanted
            (transport.resume_reading if wanted else transport.pause_reading)()

    def _close(self) -> None:
        self._deaf = self._closing = True
        self._queue.clear()
        self._unfed = b""
        self.wire.flush()
        transport = self.wire.transport
        if self.wire.half_closed or self.wire.secure or transport.is_closing():
            transport.close()
            return
        self._regulate()
        with contextlib.suppress(OSError):
            transport.write_eof()
