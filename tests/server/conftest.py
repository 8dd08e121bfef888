import asyncio
import contextlib
import os

import pytest

from tests.server.origin import Origin
from tests.server.rig import Clock, running


def pytest_asyncio_loop_factories():
    """The loop that `dhproxy serve` uses. DHPROXY_TEST_LOOP=asyncio tries the other."""
    with contextlib.suppress(ImportError):
        import uvloop

        if os.environ.get("DHPROXY_TEST_LOOP") != "asyncio":
            return {"uvloop": uvloop.new_event_loop}
    return {"asyncio": asyncio.new_event_loop}


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def origin():
    async with Origin() as scripted:
        yield scripted


@pytest.fixture
async def serve(origin, clock):
    """Start a proxy: `await serve(k=2, first_byte_timeout="100ms", config_file=path)`."""
    async with contextlib.AsyncExitStack() as stack:

        async def start(**settings):
            settings = {"origin": origin.url, "clock": clock, **settings}
            return await stack.enter_async_context(running(**settings))

        yield start
        await origin.stop()  # So that a test need not answer every request.


@pytest.fixture
async def proxy(serve):
    """With the default settings."""
    return await serve()
