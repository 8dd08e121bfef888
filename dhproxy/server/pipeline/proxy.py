"""Where every request enters: it is answered at once, through the cache, or past it."""

import contextlib
import logging
from collections.abc import Callable
from functools import partial

from dhproxy.cache.body.readers import BrokenBodyError
from dhproxy.http import directives
from dhproxy.http.messages import ProxyError
from dhproxy.http.not_stored import NotStored
from dhproxy.http.purge_requests import PURGE_METHODS
from dhproxy.http.request_checks import TunnelError
from dhproxy.http.rules import without_refresh
from dhproxy.outcome import Outcome
from dhproxy.server.config import forward_hosts
from dhproxy.server.downstream.stream import ClientGoneError, Stream
from dhproxy.server.pipeline import purging, routing
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.fast_hit import answer_hit
from dhproxy.server.pipeline.lookup import Lookup
from dhproxy.server.pipeline.passthrough import pass_through
from dhproxy.server.pipeline.reply import send
from dhproxy.server.slotted.clock import SlotClock
from dhproxy.server.telemetry.reasons import Wait

log = logging.getLogger("dhproxy")


class Proxy:
    """The listener's `Handler`. With `slots`, each request first waits for a slot."""

    def __init__(self, deps: Dependencies, slots: SlotClock | None) -> None:
        self._deps = deps
        self._slots = slots
        self.answer_at_once: Callable[..., bool] = partial(answer_hit, deps)
        if slots is not None:
            self.answer_at_once = lambda *_: False

    async def answer(self, stream: Stream) -> None:
        transaction = Transaction(stream)
        try:
            await self._dispatch(transaction)
        except ProxyError as error:
            self._fail(transaction, error)
        except BrokenBodyError:
            self._fail(transaction, ProxyError(502, "the origin's answer was cut short"))
        except ClientGoneError:
            pass
        except Exception:
            log.exception("a request failed unexpectedly")
            self._fail(transaction, ProxyError(500, "the proxy failed"))
        finally:
            if transaction.held_bytes:
                self._deps.held_bytes -= transaction.held_bytes
            self._record(transaction)

    def refuse(self, stream: Stream, error: ProxyError) -> None:
        transaction = Transaction(stream)
        if isinstance(error, TunnelError) and self._deps.router.forwarding:
            error = forward_hosts.refusal()
        self._fail(transaction, error)
        self._record(transaction)

    async def _dispatch(self, transaction: Transaction) -> None:
        deps, stream = self._deps, transaction.stream
        request = stream.request
        if self._slots:
            transaction.slot = await self._slots.admit(request)
            stream.arrived = deps.clock.monotonic()
        deps.telemetry.stats.arrivals += 1
        if request.method in PURGE_METHODS and await purging.answer(deps, transaction):
            return
        if (routed := await routing.route_and_url(deps, transaction)) is None:
            return
        route, url = routed
        asked = directives.of_request(request.index)
        if asked and route.ignore_client_refresh:
            asked = without_refresh(asked)
        if transaction.not_stored is None:
            transaction.not_stored = await routing.why_passed(deps, request, asked, route, url)
        passes = transaction.not_stored is not None
        if route.request_rules.keep_cookies and not passes:
            route.request_rules.apply(request)
            request.credentials = route.credentials.find(request.index)
        if deps.ahead is not None:
            transaction.link = deps.ahead.request(route, url, request, passes)
        if passes:
            await pass_through(deps, transaction, route)
        else:
            await Lookup(deps, transaction, route, url, asked).run()

    def _fail(self, transaction: Transaction, error: ProxyError) -> None:
        transaction.outcome = Outcome.ERROR
        transaction.not_stored = (
            NotStored.ORIGIN_ERROR if transaction.stream.begun else NotStored.ERROR
        )
        if error.limit:
            self._deps.telemetry.stats.refusals[error.limit] += 1
        if not transaction.stream.begun:
            with contextlib.suppress(ClientGoneError):
                send.send_error(transaction, error, self._deps.clock.time())

    def _record(self, transaction: Transaction) -> None:
        stream, waited, telemetry = transaction.stream, transaction.waited, self._deps.telemetry
        outcome = transaction.outcome if stream.begun else Outcome.ERROR
        seconds = self._deps.clock.monotonic() - stream.arrived
        telemetry.stats.count_reply(
            stream.sent, outcome, waited, waited if stream.endless else seconds
        )
        if transaction.route_name:
            telemetry.stats.routes[transaction.route_name].count_reply(stream.sent, outcome, waited)
        if (reason := transaction.not_stored) is not None:
            telemetry.stats.not_stored[reason] += 1
            last = transaction.waits.pop() if transaction.waits else Wait(reason, waited)
            transaction.waits.append(last._replace(reason=reason))
        if transaction.waits:
            now = self._deps.clock.time()
            telemetry.reasons.add(
                transaction.url, stream.request, stream.status, outcome, transaction.waits, now
            )
        telemetry.stats.streams_open -= stream.endless
        telemetry.log(
            stream.client,
            stream.request,
            stream.status,
            stream.sent,
            outcome,
            waited,
            seconds,
            reason,
        )
