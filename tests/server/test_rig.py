"""The checks that every other test of the proxy relies on can fail."""

import asyncio
import logging

import pytest

from tests.server.messages import FRESH
from tests.server.rig import running


async def test_a_fetch_under_way_counts_as_left_behind(proxy, origin):
    reply = proxy.get()
    visit = await origin.next()
    with pytest.raises(AssertionError, match=r"flights.*calls.*turns.*connections.*'tasks': 2"):
        await proxy.settle(seconds=0)
    visit.reply(b"one", FRESH)
    assert (await reply).body == b"one"
    await proxy.settle()


async def test_a_logged_exception_fails_the_test(origin):
    with pytest.raises(AssertionError, match="boom"):
        async with running(origin=origin.url):
            logging.getLogger("dhproxy").error("failed", exc_info=ValueError("boom"))


async def test_an_exception_in_a_callback_fails_the_test(origin):
    with pytest.raises(AssertionError, match="ZeroDivisionError"):
        async with running(origin=origin.url):
            asyncio.get_running_loop().call_soon(lambda: 1 / 0)
            await asyncio.sleep(0)
