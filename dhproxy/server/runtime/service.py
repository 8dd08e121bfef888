"""A node's life: open the ports, keep house, reload on SIGHUP, and drain on SIGTERM."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, NamedTuple

from dhproxy.clock import Clock
from dhproxy.errors import InputError
from dhproxy.server.admin import app as admin
from dhproxy.server.admin.view import NodeView
from dhproxy.server.config.settings import Settings
from dhproxy.server.runtime import disk, garbage, housekeeping, readiness
from dhproxy.server.runtime.node import Node
from dhproxy.server.runtime.ports import Ports
from dhproxy.server.snapshot.manager import SnapshotManager
from dhproxy.server.upstream.http1.causes import is_out_of_files

log = logging.getLogger("dhproxy")

_DRAIN_POLL_SECONDS = 0.05
_LAST_MOMENT = 0.5
"""After a second signal, the seconds for closing files, which a stuck disk or pipe can prevent."""


class Urls(NamedTuple):
    public: str
    """With spaces between them."""
    admin: str


async def serve(settings: Settings, reread: Callable[[], Settings]) -> None:
    """Until SIGTERM or SIGINT. A second one, or one before the ports are open, stops it at once."""
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(_report)
    sys.unraisablehook = _report_unraisable
    node = Node(settings, Clock())
    ready, stop = asyncio.Event(), asyncio.Event()
    life = asyncio.create_task(_serve_until(stop, node, ready))

    def on_signal() -> None:
        if ready.is_set() and not stop.is_set():
            stop.set()
        elif not life.cancelling():
            life.cancel()
            _exit_in_a_moment()

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, on_signal)
    loop.add_signal_handler(signal.SIGHUP, reload, node, reread)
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


async def _serve_until(stop: asyncio.Event, node: Node, ready: asyncio.Event) -> None:
    async with running(node) as urls:
        ready.set()
        origins = node.settings.origins
        named = " ".join(map(str, origins))
        log.info("serving %s, admin %s, origin %s", urls.public, urls.admin, named)
        readiness.notify_ready()
        probes = [asyncio.create_task(node.origins.probe(origin)) for origin in origins]
        collector = asyncio.create_task(garbage.collect_often())
        try:
            await stop.wait()
            await drain(node)
        finally:
            await _cancel([*probes, collector])


@contextlib.asynccontextmanager
async def running(node: Node) -> AsyncIterator[Urls]:
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(node.close_files)
        stack.push_async_callback(node.origins.close)
        await stack.enter_async_context(disk.running(node))
        snapshots = None
        if node.settings.snapshot:
            # Its last save follows `_stop_all`, which invalidates for any unsafe request.
            snapshots = SnapshotManager(node.deps, node.settings.snapshot)
            await stack.enter_async_context(snapshots.running())
        stack.push_async_callback(_stop_all, node)
        ports = node.ports = Ports(node.settings)
        stack.callback(ports.close)
        view = NodeView(
            node.deps, node.listener, node.origins, node.slots, snapshots, lambda: node.stopping
        )
        sockets = [port.socket for port in ports.admin]
        admin_port = await stack.enter_async_context(admin.serving(view, sockets))
        node.open_files(node.settings)
        tasks = [asyncio.create_task(housekeeping.run(node))]
        if node.slots:
            tasks.append(asyncio.create_task(node.slots.run()))
        stack.push_async_callback(_cancel, tasks)
        for port, secure in reversed(ports.clients):
            if secure:
                node.plain_http.https_port = port.address.port
            await node.listener.accept(port.socket, secure)
        await admin_port.accept()
        public = [f"{'https' if tls else 'http'}://{port.address}" for port, tls in ports.clients]
        yield Urls(" ".join(public), f"http://{ports.admin[0].address}")


def reload(node: Node, reread: Callable[[], Settings]) -> None:
    try:
        node.reconfigure(reread())
    except InputError as error:
        node.telemetry.stats.reloads["failed"] += 1
        log.error("kept the old settings: %s", error)
    else:
        node.telemetry.stats.reloads["ok"] += 1
        log.info("reloaded the settings")


async def drain(node: Node) -> None:
    """Health fails first, so that a balancer can turn away before the port closes."""
    node.stopping = True
    await node.deps.clock.sleep(node.settings.drain_delay)
    node.listener.stop_accepting()
    node.ports.close_to_clients()
    with contextlib.suppress(TimeoutError):
        async with node.deps.clock.timeout(node.settings.drain_timeout):
            while node.listener.connections:
                await node.listener.check_timeouts()
                await asyncio.sleep(_DRAIN_POLL_SECONDS)
    if left := len(node.listener.connections):
        log.warning("stopped with %d connections still busy; see --drain-timeout", left)


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    if is_out_of_files(context.get("exception")):
        log.warning("cannot accept a connection: too many open files; raise ulimit -n")
    else:
        loop.default_exception_handler(context)


def _report_unraisable(event: "sys.UnraisableHookArgs") -> None:
    """`ssl` refuses a client whose server name is not ASCII, and would print a traceback."""
    if event.exc_type is not UnicodeDecodeError:
        sys.__unraisablehook__(event)


async def _stop_all(node: Node) -> None:
    node.listener.stop_accepting()
    node.listener.abort()
    await asyncio.sleep(0)
    await _cancel(list(node.deps.fetches.values()))
    await asyncio.sleep(0)


async def _cancel(tasks: Sequence[asyncio.Task[object]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
