"""Runs each flight as a task of its own, so that no client's leaving can end it."""

import asyncio

from dhproxy.cache.flight.state import Flight
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch import Fetch
from dhproxy.server.pipeline.fetch_request import FetchRequest
from dhproxy.server.pipeline.fill import Tasks


class Fetcher:
    def __init__(self, deps: Dependencies) -> None:
        self.tasks: Tasks = {}
        self._deps = deps

    def start(self, wanted: FetchRequest, joinable: bool) -> Flight:
        deps = self._deps
        flight = Flight(wanted.url, wanted.key, deps.clock.monotonic(), deps.scheduler.now())
        deps.cache.flights.add(flight, joinable)
        fetch = Fetch(deps, self.tasks, wanted, flight)
        self.tasks[flight] = asyncio.get_running_loop().create_task(fetch.run())
        return flight

    def refresh(self, wanted: FetchRequest) -> None:
        """Revalidate an entry that no client waits for."""
        self._deps.outages.note_retry(wanted.route, self._deps.clock.time())
        self.start(wanted, joinable=True)

    def check_timeouts(self) -> None:
        """End the fetches that nobody has waited for in a while. Call it now and then."""
        deps = self._deps
        now = deps.clock.monotonic()
        for flight, task in self.tasks.items():
            seconds = flight.abandoned_for(now)
            kept = flight.body.retained and (flight.will_store or flight.body.file is None)
            useless = flight.published and not kept
            if seconds is None or flight.fills:
                continue
            if useless or seconds > deps.settings.abandoned_timeout:
                deps.cache.flights.unlist(flight)
                task.cancel()
