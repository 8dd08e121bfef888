"""Runs each flight as a task of its own, so that no client's leaving can end it."""

import asyncio
from functools import partial

from dhproxy.cache.flight.state import Flight
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch.fetch import Fetch
from dhproxy.server.pipeline.fetch_request import FetchRequest
from dhproxy.server.pipeline.parts.fill import Tasks

MOST_QUEUED_FOR_REFRESH = 100
"""No refresh joins a longer queue, since no client's leaving would take it out again."""
YIELD_SECONDS = 1.0
"""How long a fetch that its clients have left may keep a turn that others wait for."""


class Fetcher:
    def __init__(self, deps: Dependencies) -> None:
        self.tasks: Tasks = {}
        self._deps = deps

    def start(self, wanted: FetchRequest, joinable: bool) -> Flight:
        deps = self._deps
        flight = Flight(wanted.url, wanted.key, deps.clock.monotonic(), deps.scheduler.now())
        deps.cache.flights.add(flight, joinable)
        flight.background = wanted.stream is None
        if not flight.background:
            wanted.give_up = partial(self._give_up, flight)
        fetch = Fetch(deps, self.tasks, wanted, flight)
        self.tasks[flight] = asyncio.get_running_loop().create_task(fetch.run())
        return flight

    def refresh(self, wanted: FetchRequest) -> None:
        """Revalidate an entry that no client waits for."""
        if self._deps.upstream.queued < MOST_QUEUED_FOR_REFRESH:
            self._deps.outages.note_retry(wanted.route, self._deps.clock.time())
            self.start(wanted, joinable=True)

    def check_timeouts(self) -> None:
        """End the fetches that nobody has waited for in a while. Call it now and then."""
        deps = self._deps
        now, shortage = deps.clock.monotonic(), deps.upstream.shortage
        for flight, task in self.tasks.items():
            seconds = flight.abandoned_for(now)
            kept = flight.body.retained and (flight.will_store or flight.body.file is None)
            useless = flight.published and not kept
            if seconds is None or flight.fills:
                continue
            yields = shortage > 0 and seconds > YIELD_SECONDS and not flight.background
            if useless or yields or seconds > deps.settings.abandoned_timeout:
                shortage -= 1
                deps.cache.flights.unlist(flight)
                task.cancel()

    def _give_up(self, flight: Flight) -> bool:
        """Unlists it at once, so that no request joins a flight that is about to fail."""
        if unwanted := flight.is_unwanted:
            self._deps.cache.flights.unlist(flight)
        return unwanted
