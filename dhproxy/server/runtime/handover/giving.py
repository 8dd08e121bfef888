"""The running process's side."""

import asyncio
import logging
import os
from collections.abc import Sequence
from functools import partial
from typing import Literal

from dhproxy.cache.purge import Purge, Purged
from dhproxy.http.messages import ProxyError
from dhproxy.server.runtime import draining, systemd
from dhproxy.server.runtime.entrances import Entrances
from dhproxy.server.runtime.handover import copying, rendezvous
from dhproxy.server.runtime.handover.channel import Channel, purges_in, rows_of
from dhproxy.server.runtime.node import Node
from dhproxy.server.runtime.persistence import Persistence

log = logging.getLogger("dhproxy")

_FILLING_SECONDS = 30.0
"""The longest wait, while serving as usual, for long bodies that will be whole by then."""
_SERVING_SECONDS = 5.0
"""The longest wait, while still accepting, for the fetches and requests that were under way."""
_PAUSED_SECONDS = 1.0
"""The longest wait for those that have begun since. New connections are queued meanwhile."""


class Handover:
    def __init__(
        self,
        node: Node,
        entrances: Entrances,
        persistence: Persistence,
        place: rendezvous.Rendezvous,
    ) -> None:
        self.retired = asyncio.Event()
        self._node = node
        self._entrances = entrances
        self._persistence = persistence
        self._place = place
        self._busy = False

    async def answer(self, channel: Channel) -> None:
        request = await channel.receive()
        if request["say"] == "purge":
            try:
                counts = await self._persistence.purge(purges_in(request))
            except ProxyError:
                await channel.send("failed")
            else:
                await channel.send("purged", counts=counts)
        elif request["say"] not in ("replace", "follow"):
            await channel.send("unknown")
        elif self._busy or (request["say"] == "follow" and not self._node.stopping):
            await channel.send("busy")
        else:
            self._busy = True
            try:
                await self._hand_over(channel)
            finally:
                self._busy = self.retired.is_set()

    async def _hand_over(self, channel: Channel) -> None:
        ports, names = self._entrances.ports.all, dict(self._place.sockets)
        await channel.send(
            "offer",
            [*(port.socket for port in ports), *names.values()],
            pid=os.getpid(),
            ports=[(port.setting, port.wanted) for port in ports],
            names=list(names),
            cache=rendezvous.cache_path(self._node.settings),
        )
        ready, copy = await channel.receive(), None
        if ready.get("copy") and not self._node.settings.cache_dir:
            copy = copying.Sender(self._node.deps, channel)
            await copy.send_changes()
        if ready["say"] != "ready" or channel.is_broken:
            log.warning("the process that was to replace this one did not start; going on")
            return
        await self._pause()
        async with self._persistence.lock:
            await self._persistence.release()
            if copy:
                await copy.send_changes()
            if not channel.is_broken:  # The new process would take half a copy for the whole.
                await channel.send("released")
            if not channel.is_broken and (answer := await channel.receive())["say"] == "serving":
                # Before it exits, or systemd would take that for the service's end.
                systemd.notify(f"MAINPID={answer['pid']}")
                missed = self._persistence.retire(partial(_send_purges, list(names)))
                self._place.leave()
                self._entrances.close()
                self.retired.set()
                await channel.send("retired", purges=rows_of(missed))
                log.info("replaced; finishing the requests in flight")
                return
            await channel.send("resumed")
            log.warning("the process that was to replace this one failed; going on")
            if self._entrances.ports.clients:  # Or this one is stopping anyway.
                await self._persistence.take_back()
        await self._entrances.open()

    async def _pause(self) -> None:
        """Bring the requests that need the cache to an end, with new clients waiting little."""
        node = self._node
        if self._entrances.ports.clients:
            await self._let_fills_end()
        self._entrances.end_keep_alive(draining.PATIENCE)
        slow = draining.unfinished(node)
        if self._entrances.ports.clients:
            await draining.until(
                node, lambda: not slow & draining.unfinished(node), _SERVING_SECONDS
            )
        await self._entrances.pause()
        await draining.until(node, lambda: draining.unfinished(node) <= slow, _PAUSED_SECONDS)

    async def _let_fills_end(self) -> None:
        """What they have not written at the release would have to be fetched again."""
        node, clock = self._node, self._node.deps.clock
        fills, deadline = draining.fills(node), clock.monotonic() + _FILLING_SECONDS

        def none_will() -> bool:
            now = clock.monotonic()
            return not any(draining.ends_by(f, now, deadline) for f in fills if not f.ended)

        if not none_will():
            log.info("handing over once long bodies have arrived, within %d s", _FILLING_SECONDS)
        await draining.until(node, none_will, _FILLING_SECONDS)


async def _send_purges(names: list[str], purges: Sequence[Purge]) -> Purged | Literal[False] | None:
    if (channel := rendezvous.connect(names)) is None:
        return None
    try:
        if not channel.same_user:
            return False
        await channel.send("purge", purges=rows_of(purges))
        answer = await channel.receive()
        return Purged(*answer["counts"]) if answer["say"] == "purged" else False
    finally:
        channel.close()
