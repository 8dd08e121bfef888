"""Requests to one server at a time: limited, on kept connections, and watched."""

from collections.abc import Awaitable

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.settings import Settings
from dhproxy.server.config.tls import Trust
from dhproxy.server.upstream.base import UpstreamRequest
from dhproxy.server.upstream.health import Health
from dhproxy.server.upstream.http1 import causes, forward_proxy, head
from dhproxy.server.upstream.http1.connector import (
    Connector,
    Resolver,
    system_resolver,
)
from dhproxy.server.upstream.http1.exchange import Http1Exchange
from dhproxy.server.upstream.http1.protocol import OriginProtocol, UnansweredError
from dhproxy.server.upstream.http1.uploads import UploadBuffer
from dhproxy.server.upstream.limiter import Limiter


class Http1Client:
    def __init__(self, settings: Settings, trust: Trust, clock: Clock) -> None:
        self.limiter = Limiter(settings, clock)
        self.health = Health(clock)
        self.exchanges: set[Http1Exchange] = set()
        self.resolver: Resolver = system_resolver
        self._clock = clock
        self._uploads = UploadBuffer(clock)
        self._connectors: dict[Origin, Connector] = {}
        self.configure(settings, trust)

    def configure(self, settings: Settings, trust: Trust) -> None:
        self.limiter.configure(settings)
        self.health.configure(settings.routes)
        self._settings, self._trust = settings, trust
        self._own_urls = {origin.url for origin in settings.origins}
        self.close()

    def send(
        self, origin: Origin, target: bytes, request: UpstreamRequest
    ) -> Awaitable[Http1Exchange]:
        """`target` is as the origin knows it."""
        if (
            request.upload
            and request.upload.length is None
            and not self.health.takes_chunks(origin)
        ):
            return self._send_with_length(origin, target, request)
        return self._send(origin, target, request)

    async def _send_with_length(
        self, origin: Origin, target: bytes, request: UpstreamRequest
    ) -> Http1Exchange:
        needed = self.health.takes_chunks(origin) is not None
        async with self._uploads.with_length(request, self._settings.client_timeout, needed):
            return await self._send(origin, target, request)

    async def _send(self, origin: Origin, target: bytes, request: UpstreamRequest) -> Http1Exchange:
        proxy = origin.proxy if origin.scheme == "http" else None
        if proxy:
            target, request = forward_proxy.in_absolute_form(proxy, origin, target, request)
        if not self.limiter.enter_at_once(origin):
            await self.limiter.enter(origin, request.give_up)
        connector, host = self._connectors.get(origin) or self._connector(origin), request.host
        message = head.serialise(request, target, b"" if host else origin.authority.encode())
        try:
            idle = connector.take()
            while True:
                connection = idle or await self._connect(connector, origin)
                exchange = Http1Exchange(
                    connection, connector, self._settings, self._clock, self.limiter, self.exchanges
                )
                responses = self.health.responses(origin)
                try:
                    await exchange.ask(message, request)
                    break
                except ProxyError as error:
                    # It may have closed an idle connection just as we used it (RFC 9112, 9.3.1).
                    if not (idle and isinstance(error, UnansweredError) and request.is_repeatable):
                        self._note_failure(connector, origin, error, responses)
                        raise
                idle = None
        except BaseException:
            self.limiter.leave(origin)
            raise
        exchange.origin = exchange.member = origin
        self.limiter.note_answer(origin)
        if proxy and exchange.status == forward_proxy.WANTS_A_LOGIN:
            exchange.close()
            refusal = self._unreached(origin, forward_proxy.refusal(exchange.status))
            # Its body is spent, and the 407 may be that of an origin which has acted on it.
            raise refusal if request.is_repeatable else ProxyError(refusal.status, str(refusal))
        self.health.answered(origin, host, exchange.status, exchange.takes_chunks)
        return exchange

    async def check_connection(self, origin: Origin) -> None:
        (await self._connect(self._connector(origin), origin)).close()
        self.health.connected(origin)

    def check_timeouts(self) -> None:
        now = self._clock.monotonic()
        for exchange in self.exchanges:
            exchange.check_timeouts(now)
        for origin, connector in list(self._connectors.items()):
            connector.close_idle(now)
            if origin.url not in self.health.members and connector.is_unused(now):
                self._connectors.pop(origin).close()

    def close(self) -> None:
        while self._connectors:
            self._connectors.popitem()[1].close()

    def _connector(self, origin: Origin) -> Connector:
        if origin not in self._connectors:
            trust = self._trust.origins if origin.url in self._own_urls else self._trust.others
            self._connectors[origin] = Connector(
                origin, self._settings, trust, self._clock, self.resolver
            )
        return self._connectors[origin]

    async def _connect(self, connector: Connector, origin: Origin) -> OriginProtocol:
        try:
            return await connector.connect()
        except OSError as error:
            raise self._unreached(origin, error) from None

    def _unreached(self, origin: Origin, error: OSError) -> ProxyError:
        cause = causes.for_operator(error, origin)
        self.health.failed(origin, cause, unreached=True, hangs=isinstance(error, TimeoutError))
        return causes.for_client(error)

    def _note_failure(
        self, connector: Connector, origin: Origin, error: ProxyError, responses: int
    ) -> None:
        """`responses` is the origin's count from before the request."""
        if error.status < 500:
            return  # The client's upload failed.
        # If it has answered others meanwhile, only this page is slow.
        hangs = error.status == 504 and self.health.responses(origin) == responses
        self.health.failed(origin, str(error), unreached=False, hangs=hangs)
        connector.forget_addresses()
        if error.status == 504:
            connector.close_idle()  # If the address is dead, each would cost a request as long.
