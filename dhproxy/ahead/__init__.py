"""Fetching ahead: what to refresh and prefetch, under one budget. No I/O and no clock.

A *refresh* fetches an entry again just before it expires. A *prefetch* fetches what usually
follows a page, as soon as the page is requested. The *budget* is a share of the fetches that a
*plain* cache, with neither, would make. A fetch is made when the waits that it should save reach
a *price*, which rises as the budget is overspent.

A cache drives one `planner.Planner`, as `lab.timed_cache` and `server.ahead` do. Times are
seconds on one clock. A key is any hashable, so each variant has its own. A URL is any hashable
that is equal for a page and for a Referer that names it.

    request(now, key, url, referer, client)
        For each GET, when it arrives. `key` is None if no entry for everyone could answer it:
        a private page still has assets. If a miss learns its key only from the response, report
        it twice: without `key` on arrival, then with `key` and `referer` but no `url`.
    stored(now, key, request, expires=, fetch_seconds=, ...)
        When a response for everyone is stored or revalidated, or is refused for lack of room and
        then reported as `evicted`. No other key is ever fetched. `request` is whatever the cache
        needs to fetch the key for no user; it comes back in `Fetch.request`.
    failed(now, key)
        When a client's fetch stores nothing.
    evicted(key); forget(key); forget_where(is_purged)
        When an entry leaves for lack of room; when it is purged, or turns out to be private.
    next_due(), due(now)
        `request` and `stored` can bring `next_due` forward. From that time, call `due` until it
        returns None. Answer each `Fetch` once: with `stored(..., ahead=fetch)`, with
        `failed(..., ahead=fetch)`, with `overtaken(fetch)` if a later fetch has landed first, or
        with `declined(fetch)` if the origin is queueing or failing or the key is in flight. The
        eviction policy is not told of a request.
    totals
        The fetches made and used, the extra fetches and the waiting saved.

The planner remembers `most_keys` keys and as many pages, in up to 2 KiB for each, besides the
keys and requests themselves. Of URLs and clients it keeps only hashes.
"""
