import pytest

from tests.server.ahead.site import Site


@pytest.fixture
def site(serve, origin, manual_clock):
    """Start a proxy that fetches ahead: `await site(k=2)`."""

    async def start(**settings):
        return Site(await serve(**{"fetch_ahead": "25%", **settings}), origin, manual_clock)

    return start
