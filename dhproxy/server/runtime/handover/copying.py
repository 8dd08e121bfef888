"""A cache that has no folder or snapshot goes to the new process through the channel.

The old process sends every entry while it still serves, and then, once it has paused, what has
changed since. So new clients wait only for the changes. Until those have come, the copy may hold
pages that were purged.
"""

import asyncio
from base64 import b64decode, b64encode

from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.runtime.handover.channel import Channel, Message
from dhproxy.server.snapshot import format
from dhproxy.server.snapshot.entries import next_batch, restore

_Version = tuple[int, float, float]
"""Tells an entry from the next under its key, without keeping an evicted body in memory."""


class Sender:
    def __init__(self, deps: Dependencies, channel: Channel) -> None:
        self._deps = deps
        self._channel = channel
        self._sent: dict[str, _Version | None] = {}

    async def send_changes(self) -> None:
        """The least recently used first. At the first call, every entry is a change."""
        store, sent = self._deps.cache.store, self._sent
        outdated = [key for key, version in sent.items() if version != self._version(key)]
        for key in outdated:
            del sent[key]
        await self._channel.send("entries", remove=outdated)
        keys = [key for key in reversed(store.list_keys()) if key not in sent]
        while keys and not self._channel.is_broken:
            entries = next_batch(keys, self._deps)
            sent.update((entry.key, self._version(entry.key)) for entry in entries)
            record = b"".join(format.record(format.of_entries(entries)))
            await self._channel.send("entries", record=b64encode(record).decode())
            await asyncio.sleep(0)

    def _version(self, key: str) -> _Version | None:
        entry = self._deps.cache.store.get(key)
        return None if entry is None else (id(entry), entry.missed_at, entry.meta.expires)


def receive(deps: Dependencies, message: Message) -> None:
    for key in message.get("remove", ()):
        deps.cache.store.remove(key)
    for entry in format.entries_in(b64decode(message.get("record", ""))):
        restore(entry, deps)
