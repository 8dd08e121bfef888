"""A proxy in this process, on real sockets, which must leave nothing behind."""

import asyncio
import contextlib
import json
import logging

from dhproxy.clock import Clock as SystemClock
from dhproxy.server.admin.view import NodeView
from dhproxy.server.config import loading as config
from dhproxy.server.runtime import service
from dhproxy.server.runtime.housekeeping import TICK
from dhproxy.server.runtime.node import Node
from tests.server.client import Client
from tests.server.clocks import Clock, ManualClock, until
from tests.server.messages import request

__all__ = ["Clock", "ManualClock", "Rig", "running", "until"]


class Rig:
    def __init__(self, running):
        self.service, self.node = running, running.node
        self.urls, self.admin_url = running.entrances.ports.urls, running.entrances.ports.admin_url
        self.ports = [int(url.rpartition(":")[2]) for url in self.urls]
        self.url, self.port = self.urls[0], self.ports[0]
        self.admin_port = int(self.admin_url.rpartition(":")[2])
        self.tls = None
        """The context with which clients connect."""
        self.http2 = None
        """An Http2Pool, if each client is to be a stream."""
        self._clients = set()
        self._tasks = set()

    async def connect(self, data=b""):
        client = await (self.http2.connect() if self.http2 else Client.connect(self.port, self.tls))
        self._clients.add(client)
        client.send(data)
        return client

    async def open(self, target="/", *fields, method="GET", body=None):
        """A client whose request the proxy has taken in, so that calls in turn arrive in turn."""
        arrivals = self.stats.arrivals
        client = await self.connect(request(target, *fields, method=method, body=body))
        await until(lambda: self.stats.arrivals > arrivals)
        return client

    def get(self, target="/", *fields, method="GET", body=None):
        """A task for the reply to one request, on a connection of its own."""

        async def ask():
            client = await self.connect(request(target, *fields, method=method, body=body))
            try:
                return await client.reply(method)
            finally:
                client.close()
                self._clients.discard(client)

        task = asyncio.create_task(ask())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def burst(self, count, target="/", *fields, method="GET"):
        """Returns when the proxy has taken them all in. Await the result for the replies."""
        arrivals = self.stats.arrivals
        replies = asyncio.gather(*(self.get(target, *fields, method=method) for _ in range(count)))
        await until(lambda: self.stats.arrivals >= arrivals + count)
        return replies

    async def admin(self, target, *fields, method="GET", body=None):
        client = await Client.connect(self.admin_port)
        with contextlib.closing(client):
            host = f"Host: 127.0.0.1:{self.admin_port}"
            client.send(request(target, host, *fields, method=method, body=body))
            return await client.reply(method)

    async def purge(self, **what):
        body = json.dumps(what).encode()
        reply = await self.admin(
            "/purge", "Content-Type: application/json", method="POST", body=body
        )
        assert reply.status == 200, reply.body
        return json.loads(reply.body)

    @property
    def outcomes(self):
        """How many requests have ended in each way."""
        counts = {str(name): sum(h.counts) for name, h in self.stats.requests.items()}
        return {name: count for name, count in counts.items() if count}

    @property
    def endings(self):
        return {str(name): count for name, count in self.stats.endings.items() if count}

    @property
    def drops(self):
        return {str(cause): count for cause, count in self.node.listener.drops.items() if count}

    @property
    def stats(self):
        return self.node.telemetry.stats

    @property
    def ahead(self):
        """The totals of fetching ahead."""
        return self.stats.ahead

    @property
    def store(self):
        return self.node.deps.cache.store

    @property
    def entries(self):
        return {key: self.store.get(key) for key in self.store.list_keys()}

    @property
    def waiters(self):
        return NodeView(self.node.deps, None, None, None, None, None).waiters

    @property
    def connections(self):
        return self.node.listener.connections

    @property
    def holds_cache(self):
        """Whether it has its folder or snapshot, or is still writing that out."""
        return self.service.persistence.is_held or self.service.persistence.lock.locked()

    @property
    def settings(self):
        return self.node.settings

    @property
    def cache(self):
        return self.node.deps.cache

    @property
    def telemetry(self):
        return self.node.telemetry

    @property
    def exchanges(self):
        """The requests that are at an origin."""
        return self.node.origins.exchanges

    def stream_uploads(self):
        """As once each origin has answered in HTTP/1.1. Until then, chunks are held a while."""
        for member in self.node.origins.health.members.values():
            member.takes_chunks = True

    @property
    def queued_fetches(self):
        return self.node.origins.limiter.queued

    @property
    def slot_overruns(self):
        return self.node.slots.overruns

    def close_files(self):
        """Write out the access log and the recording, so that a test can read them."""
        self.node.close_files()

    def reload(self, reread):
        """What SIGHUP does. `reread` returns the new settings."""
        service.reload(self.node, reread)

    async def drain(self):
        """What SIGTERM does."""
        await service.drain(self.service)

    def fail_health(self):
        """The first step of a drain."""
        self.node.stopping = True

    def stop_accepting(self):
        """The second step of a drain."""
        self.service.entrances.close_to_clients()
        self.node.listener.end_keep_alive(0)

    def watch_fast_hits(self, enabled=True):
        """A list that will say, for each request offered to the fast path, if it was answered."""
        answer, answered = self.node.proxy.answer_at_once, []

        def watched(*arguments):
            answered.append(enabled and answer(*arguments))
            return answered[-1]

        self.node.proxy.answer_at_once = watched
        return answered

    def resolve_with(self, resolver):
        self.node.origins.http1.resolver = resolver

    def health_of(self, origin_url):
        return self.node.origins.health.members[origin_url]

    def leftovers(self):
        node = self.node
        counts = {
            "flights": len(list(node.deps.cache.flights)) + len(node.deps.cache.flights.joinable),
            "fetch tasks": len(node.deps.fetches),
            "calls": len(node.origins.exchanges),
            "turns": node.origins.limiter.active + node.origins.limiter.queued,
            "budget bytes": node.deps.cache.store.budget.used,
            "connections": len(node.listener.connections),
            "tasks": sum(map(_serves_a_request, asyncio.all_tasks())),
        }
        return {name: count for name, count in counts.items() if count}

    async def let_clients_stall(self, seconds):
        """Move the manual clock until no client has taken a byte for that long.

        The kernel acknowledges its last bytes some 40 ms late by the real clock. That may be many
        seconds late by the manual one, and looks like a client that has read some more.
        """
        clock, queued = self.node.deps.clock, {}
        since = clock.monotonic()
        while clock.monotonic() < since + seconds:
            await clock.elapse(TICK)
            before, queued = queued, {c: c.writer.unacknowledged() for c in self.connections}
            if queued.items() - before.items():
                since = clock.monotonic()

    async def hang_up(self):
        for task in self._tasks:
            task.cancel()
        for client in self._clients:
            client.reset()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def settle(self, seconds=10):
        """Fails unless the proxy comes to rest."""
        with contextlib.suppress(AssertionError):
            if isinstance(clock := self.node.deps.clock, ManualClock):
                await clock.run_until(lambda: not self.leftovers(), seconds)
            else:
                await until(lambda: not self.leftovers(), seconds)
        assert not self.leftovers(), f"left behind: {self.leftovers()}"


def _serves_a_request(task):
    return task.get_coro().__qualname__.startswith(("Connection.", "Fetch.", "Http1Exchange."))


class _Tracebacks(logging.Handler):
    def __init__(self):
        super().__init__()
        self.seen = []

    def emit(self, record):
        if record.exc_info or (record.name == "asyncio" and record.levelno >= logging.ERROR):
            self.seen.append(self.format(record))


@contextlib.asynccontextmanager
async def running(clock=None, config_file=None, replace=False, **settings):
    """`settings` are those of `dhproxy serve`, by their names in the file."""
    flags = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0", **settings}
    flags = {n: v if isinstance(v, list) else str(v) for n, v in flags.items() if v is not None}
    node = Node(config.load(flags, {}, config_file), clock or SystemClock())
    logging.root.addHandler(tracebacks := _Tracebacks())
    try:
        async with service.running(node, replace) as started:
            rig = Rig(started)
            try:
                yield rig
            finally:
                await rig.hang_up()
            await rig.settle()
    finally:
        logging.root.removeHandler(tracebacks)
    assert not tracebacks.seen, "\n".join(tracebacks.seen)
