"""Clients on ordinary links, whose small socket buffers leave replies waiting in the proxy."""

import asyncio
import itertools
import socket
import sys

import h2.connection
import h2.events
import pytest
from h2.settings import SettingCodes

from tests.server.messages import FRESH
from tests.server.rig import until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs SIOCOUTQ")

IMAGE, IMAGES = bytes(200_000), 80
NO_STORE = "Cache-Control: no-store"


class Browser:
    """Asks for every image at once, and reads only when it is told to."""

    def __init__(self, port):
        self.socket = socket.socket()
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * 1024)  # Linux doubles it.
        self.socket.connect(("127.0.0.1", port))
        self.socket.setblocking(False)
        self.whole = self.reset = self.received = 0
        self.engine = engine = h2.connection.H2Connection()
        engine.initiate_connection()
        engine.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 6 * 2**20})
        engine.increment_flow_control_window(2**25)
        for number in range(IMAGES):
            fields = {":method": "GET", ":scheme": "http", ":authority": "a", ":path": f"/{number}"}
            engine.send_headers(2 * number + 1, list(fields.items()), end_stream=True)
        self.socket.sendall(engine.data_to_send())

    async def read(self, count):
        while count > 0 and self.whole + self.reset < IMAGES:
            data = await asyncio.get_running_loop().sock_recv(self.socket, count)
            assert data
            count -= len(data)
            for event in self.engine.receive_data(data):
                self.whole += isinstance(event, h2.events.StreamEnded)
                self.reset += isinstance(event, h2.events.StreamReset)
                if isinstance(event, h2.events.DataReceived):
                    self.received += len(event.data)


@pytest.fixture(autouse=True)
def time_passes_between_readings(manual_clock, monkeypatch):
    read, readings = manual_clock.monotonic, itertools.count()
    monkeypatch.setattr(manual_clock, "monotonic", lambda: read() + next(readings) * 1e-9)


@pytest.fixture
async def browser():
    opened = []
    yield lambda proxy: opened.append(Browser(proxy.port)) or opened[-1]
    for each in opened:
        each.socket.close()


@pytest.mark.parametrize("kind", ["stored", "fetched", "unstored", "on disk"])
async def test_a_steady_reader_loses_no_stream(
    serve, origin, manual_clock, browser, tmp_path, kind
):
    disk = {"cache_dir": tmp_path, "max_object_bytes": "64KiB"} if kind == "on disk" else {}
    proxy = await serve(**{"max_bytes": "32MiB", "max_object_bytes": "1MiB"} | disk)
    origin.always(IMAGE, NO_STORE if kind == "unstored" else FRESH)
    for number in range(IMAGES if kind in ("stored", "on disk") else 0):
        await proxy.get(f"/{number}")
    arrivals = proxy.stats.arrivals + 2 * IMAGES
    browsers = [browser(proxy) for _ in range(2)]
    await until(lambda: proxy.stats.arrivals == arrivals)
    for _ in range(24):
        await asyncio.gather(*(each.read(150_000) for each in browsers))
        await manual_clock.elapse(0.5)
    if kind in ("stored", "fetched"):
        assert proxy.node.budget.owed == 0  # Views of stored bodies take no memory of their own.
    for each in browsers:
        await each.read(2**30)
        assert (each.whole, each.reset, each.received) == (IMAGES, 0, IMAGES * len(IMAGE))
    assert proxy.drops == {}


@pytest.mark.parametrize(("reads", "seconds"), [(0, 3), (4, 11)])
async def test_a_client_that_stops_reading_cannot_keep_unstored_bodies_past_the_budget(
    serve, origin, manual_clock, browser, reads, seconds
):
    proxy = await serve(max_bytes="1MiB", client_timeout="1h")
    origin.always(IMAGE, NO_STORE)
    browsers = [browser(proxy) for _ in range(2)]
    await until(lambda: len(origin.visits) == 2 * IMAGES)
    for _ in range(reads):
        await manual_clock.elapse(0.5)
        await asyncio.gather(*(each.read(150_000) for each in browsers))
    assert proxy.drops == {}
    await proxy.let_clients_stall(seconds)
    assert (list(proxy.drops), proxy.node.budget.owed) == (["memory"], 0)
