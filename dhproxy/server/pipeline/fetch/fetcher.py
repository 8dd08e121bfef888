"""Starts flights, and ends those that nobody waits for."""

import asyncio
from functools import partial

from dhproxy.cache.flight.state import Flight
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch.fetch import Fetch
from dhproxy.server.pipeline.fetch_request import FetchRequest

MOST_QUEUED_FOR_REFRESH = 100
"""No refresh joins a longer queue, since no client's leaving would take it out again."""
YIELD_SECONDS = 1.0
"""How long a fetch that its clients have left may keep a turn that others wait for."""


def start(deps: Dependencies, fetch_request: FetchRequest, joinable: bool) -> Flight:
    url, key, route = fetch_request.url, fetch_request.key, fetch_request.route
    now, budget = deps.clock.monotonic(), deps.cache.store.budget
    flight = Flight(url, key, route.id, now, deps.scheduler.now(), budget)
    deps.cache.flights.add(flight, joinable)
    if fetch_request.stream is None:
        flight.mark_background(is_ahead=fetch_request.accepts is not None)
        fetch_request.is_awaited = lambda: flight.waiters > 0
    else:
        fetch_request.give_up = partial(_give_up, deps, flight)
    fetch = Fetch(deps, fetch_request, flight)
    deps.fetches[flight] = asyncio.get_running_loop().create_task(fetch.run())
    return flight


def refresh(deps: Dependencies, fetch_request: FetchRequest) -> None:
    """Revalidate an entry that no client waits for."""
    if deps.upstream.queued < MOST_QUEUED_FOR_REFRESH:
        deps.outages.note_retry(fetch_request.route, deps.clock.time())
        start(deps, fetch_request, joinable=True)


def check_timeouts(deps: Dependencies) -> None:
    """End the flights that nobody has waited for in a while. Call it now and then."""
    now, shortage = deps.clock.monotonic(), deps.upstream.shortage
    for flight, task in deps.fetches.items():
        if not isinstance(flight, Flight):
            # Once it is answered, a fill ends by itself when no reader wants what it brings.
            if shortage > 0 and now - flight.began > YIELD_SECONDS and flight.is_unwanted:
                shortage -= 1
                task.cancel()
            continue
        if (seconds := flight.abandoned_for(now)) is None:
            continue
        yields = shortage > 0 and seconds > YIELD_SECONDS and not flight.background
        if flight.is_useless or yields or seconds > deps.settings.abandoned_timeout:
            shortage -= 1
            if flight.open_entry is None:
                deps.cache.flights.unlist(flight)
            task.cancel()


def _give_up(deps: Dependencies, flight: Flight) -> bool:
    """Unlists it at once, so that no request joins a flight that is about to fail."""
    if unwanted := flight.is_unwanted:
        deps.cache.flights.unlist(flight)
    return unwanted
