"""A node's life: open the ports, keep house, reload on SIGHUP, and drain on SIGTERM."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dhproxy.clock import Clock
from dhproxy.errors import InputError
from dhproxy.server.admin import app as admin
from dhproxy.server.admin.view import NodeView
from dhproxy.server.config.settings import Settings
from dhproxy.server.runtime import draining, garbage, housekeeping, systemd
from dhproxy.server.runtime.entrances import Entrances
from dhproxy.server.runtime.handover.giving import Handover
from dhproxy.server.runtime.handover.rendezvous import Rendezvous, names_for
from dhproxy.server.runtime.handover.spawning import spawn_replacement
from dhproxy.server.runtime.handover.taking import Predecessor
from dhproxy.server.runtime.node import Node
from dhproxy.server.runtime.persistence import Persistence
from dhproxy.server.runtime.ports import Ports
from dhproxy.server.upstream.http1.causes import is_out_of_files

log = logging.getLogger("dhproxy")

_LAST_MOMENT = 0.5
"""After a second signal, the seconds for closing files, which a stuck disk or pipe can prevent."""
_LANDING_SECONDS = 1.0
"""How long a stopping proxy keeps its cache for fetches whose replies have begun."""


@dataclass(frozen=True)
class Service:
    """A node that is running."""

    node: Node
    entrances: Entrances
    persistence: Persistence
    retired: asyncio.Event
    """Set when another process has replaced it."""
    ports_stay_open: bool
    """Whether systemd holds them, and queues clients from when this process stops accepting."""


async def serve(
    settings: Settings,
    reread: Callable[[], Settings],
    replace: bool = False,
    passed: Sequence[systemd.Passed] = (),
) -> None:
    """Until SIGTERM or SIGINT. A second one, or one before the ports are open, stops it at once."""
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(_report)
    sys.unraisablehook = _report_unraisable
    node = Node(settings, Clock())
    service: Service | None = None
    stop = asyncio.Event()

    async def live() -> None:
        nonlocal service
        async with running(node, replace, passed) as service:
            await _serve_until(stop, service)

    def on_stop() -> None:
        if service and not stop.is_set():
            stop.set()
        elif not life.cancelling():
            life.cancel()
            _exit_in_a_moment()

    def on_hangup() -> None:
        if service and service.retired.is_set():
            with contextlib.suppress(InputError):
                node.open_files(node.settings)
        else:
            reload(node, reread)

    def on_upgrade() -> None:
        if service and not (stop.is_set() or service.retired.is_set()):
            spawn_replacement([sock.descriptor for sock in passed])

    life = asyncio.create_task(live())
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, on_stop)
    loop.add_signal_handler(signal.SIGHUP, on_hangup)
    loop.add_signal_handler(signal.SIGUSR2, on_upgrade)
    with contextlib.suppress(asyncio.CancelledError):
        await life
    if node.deps.cache.space.hung:
        log.warning("the disk does not answer; stopping without it")
        _exit_in_a_moment()


def _exit_in_a_moment() -> None:
    """Python would wait for every thread."""
    timer = threading.Timer(_LAST_MOMENT, os._exit, [0])
    timer.daemon = True
    timer.start()


async def _serve_until(stop: asyncio.Event, service: Service) -> None:
    node, ports, origins = service.node, service.entrances.ports, service.node.settings.origins
    named = " ".join(map(str, [*origins, *node.settings.forward_hosts]))
    log.info("serving %s, admin %s, origin %s", " ".join(ports.urls), ports.admin_url, named)
    systemd.notify("READY=1")
    probes = [asyncio.create_task(node.origins.probe(origin)) for origin in origins]
    collector = asyncio.create_task(garbage.collect_often())
    ends = [asyncio.create_task(stop.wait()), asyncio.create_task(_finish_once_replaced(service))]
    try:
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        if stop.is_set():
            await drain(service)
    finally:
        await _cancel([*probes, collector, *ends])


@contextlib.asynccontextmanager
async def running(
    node: Node, replace: bool = False, passed: Sequence[systemd.Passed] = ()
) -> AsyncIterator[Service]:
    """Whatever can fail for its own settings does so before a predecessor is disturbed."""
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(node.close_files)
        stack.push_async_callback(node.origins.close)
        stack.push_async_callback(node.deps.cache.space.settle_or_give_up)
        # These close only after the cache is released, which is what a successor takes them for.
        place, predecessor, sockets = Rendezvous(), Predecessor(), contextlib.ExitStack()
        stack.push_async_callback(place.close)
        stack.callback(predecessor.close)
        stack.enter_context(sockets)
        persistence = Persistence(node)
        # The last save follows `_stop_all`, which invalidates for any unsafe request.
        await stack.enter_async_context(persistence.closing())

        async def open_ports() -> Ports:
            inherited, predecessor.ports = predecessor.ports, []
            return Ports(node.settings, [*inherited, *(sock.port() for sock in passed)])

        await predecessor.find(node.settings, replace)
        if not (inherits_cache := predecessor.has_cache_of(node.settings)):
            await predecessor.once_free(persistence.take)
        ports = await predecessor.once_free(open_ports)
        sockets.callback(ports.close)
        node.open_files(node.settings)
        await predecessor.release(node.deps)
        if inherits_cache:
            await predecessor.once_free(persistence.take)

        stack.push_async_callback(_stop_all, node, ports)
        view = NodeView(
            node.deps,
            node.listener,
            node.origins,
            node.slots,
            persistence,
            lambda: node.stopping,
            node.mirrors.findings,
            ports.urls,
        )
        hosts = [port.address.host for port in ports.admin]
        admin_port = await stack.enter_async_context(admin.serving(view, hosts))
        entrances = Entrances(ports, node.listener, admin_port)
        handover = Handover(node, entrances, persistence, place)
        tasks = [asyncio.create_task(housekeeping.run(node)), asyncio.create_task(node.ahead.run())]
        if node.slots:
            tasks.append(asyncio.create_task(node.slots.run()))
        stack.push_async_callback(_cancel, tasks)

        node.deps.cache.purge(*await predecessor.retire())
        names = names_for(node.settings, [port.address for port, _ in ports.clients])
        node.plain_http.https_port = next((p.address.port for p, tls in ports.clients if tls), 443)
        await entrances.open()
        place.open(names, predecessor.names, handover.answer)
        predecessor.close()
        yield Service(node, entrances, persistence, handover.retired, bool(passed))


def reload(node: Node, reread: Callable[[], Settings]) -> None:
    try:
        node.reconfigure(reread())
    except InputError as error:
        node.telemetry.stats.reloads["failed"] += 1
        log.error("kept the old settings: %s", error)
    else:
        node.telemetry.stats.reloads["ok"] += 1
        log.info("reloaded the settings")


async def drain(service: Service) -> None:
    """Health fails first, so that a balancer can turn away before the port closes."""
    node, listener, clock = service.node, service.node.listener, service.node.deps.clock
    node.stopping = True
    if not service.retired.is_set():
        await clock.sleep(node.settings.drain_delay)
        if service.ports_stay_open:
            await _serve_while_draining(node)
    service.entrances.close_to_clients()
    # An idle connection needs no patience if its client cannot come back.
    listener.end_keep_alive(draining.PATIENCE if service.ports_stay_open else 0)
    deadline = clock.monotonic() + node.settings.drain_timeout

    def left() -> float:
        return max(deadline - clock.monotonic(), 0)

    await draining.until(node, lambda: all(c.only_sends for c in listener.connections), left())
    landed = min(left(), _LANDING_SECONDS)
    await draining.until(
        node, lambda: not (listener.connections and draining.fetches(node)), landed
    )
    if listener.connections and left():
        async with service.persistence.lock:
            await service.persistence.release()
        await draining.until(node, lambda: not listener.connections, left())
    if busy := len(listener.connections):
        log.warning("stopped with %d connections still busy; see --drain-timeout", busy)


async def _serve_while_draining(node: Node) -> None:
    """Go on accepting until the connections that are open now have ended, or had their time.

    systemd starts the next process only after this one, so new clients would wait for all of that.
    """
    listener = node.listener
    listener.end_keep_alive(draining.PATIENCE)
    first = set(listener.connections)
    await draining.until(
        node, lambda: first.isdisjoint(listener.connections), node.settings.drain_timeout
    )
    if late := first & listener.connections:
        log.warning("ended %d connections that were still busy; see --drain-timeout", len(late))
        for connection in late:
            connection.shut_down()


async def _finish_once_replaced(service: Service) -> None:
    """With no time limit, since nobody is waiting for this process. A signal sets the usual one."""
    node, admin_port = service.node, service.entrances.admin
    await service.retired.wait()
    await draining.until(node, lambda: not admin_port.has_connections, draining.PATIENCE)
    await draining.until(node, lambda: not node.listener.connections, None)


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    if is_out_of_files(context.get("exception")):
        log.warning("cannot accept a connection: too many open files; raise ulimit -n")
    else:
        loop.default_exception_handler(context)


def _report_unraisable(event: "sys.UnraisableHookArgs") -> None:
    """`ssl` refuses a client whose server name is not ASCII, and would print a traceback."""
    if event.exc_type is not UnicodeDecodeError:
        sys.__unraisablehook__(event)


async def _stop_all(node: Node, ports: Ports) -> None:
    node.listener.stop_accepting()
    ports.close_to_clients()
    node.listener.abort()
    await asyncio.sleep(0)
    await _cancel(list(node.deps.fetches.values()))
    await asyncio.sleep(0)


async def _cancel(tasks: Sequence[asyncio.Task[object]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
