"""A proxy and its origins, set up in one way. Only the rig knows the proxy's insides."""

import contextlib
import json
import ssl
import tempfile
from collections import deque
from functools import partial
from pathlib import Path

import trustme
from h2.settings import SettingCodes

from dhproxy.server.config import loading
from dhproxy.server.config.settings import SPECS
from tests.server.client import Client
from tests.server.http2_client import Http2Connection, Http2Pool
from tests.server.origin import Origin
from tests.server.rig import Clock, running
from tests.soak.link import narrow_link
from tests.soak.origins import Role
from tests.soak.pauses import Pauses

BROWSER_WINDOW = 6 * 2**20


class Deployment:
    def __init__(self, way, site, folder):
        self.way, self.site, self.clock = way, site, Clock()
        self.origins, self.proxy, self.narrow_port = {}, None, None
        self.settings = {name: value for name, value in way.settings.items() if name in SPECS}
        self.unknown_settings = sorted(way.settings.keys() - SPECS.keys())
        """Those that an older checkout runs without."""
        self.settings |= dict.fromkeys(("listen", "admin"), "127.0.0.1:0")
        if way.disk:
            self.settings["cache_dir"] = folder / "cache"
        self.file = folder / "dhproxy.toml"
        self.has_mirror = "mirror" in SPECS
        self.pauses = Pauses()
        self._listening = set()

    def reload(self, **changes):
        """What SIGHUP does. `changes` last until the next reload."""
        flags = {
            name: value if isinstance(value, list) else str(value)
            for name, value in (self.settings | changes).items()
        }
        refused = self.proxy.stats.reloads["failed"]
        self.proxy.reload(lambda: loading.load(flags, {}, self.file))
        assert self.proxy.stats.reloads["failed"] == refused, f"reload refused: {changes}"

    def reroute(self, seconds):
        """Change a route that no page takes. It holds from the next reload."""
        routes = f'[[route]]\nprefix = "/elsewhere/"\nforce_ttl = "{seconds}s"\n'
        if self.has_mirror:
            routes += '[[route]]\nprefix = "/npm-"\nkind = "npm"\nstrip_prefix = false\n'
            routes += f"origin = {json.dumps(self.settings['origin'])}\n"
        self.file.write_text(routes)

    async def connect(self):
        if self.way.http2:
            client = await self.proxy.http2.connect()
            self._hold(client.connection.listening)
            return client
        return await Client.connect(self.proxy.port, self.proxy.tls)

    async def connect_narrowly(self, count=1):
        """Clients on ordinary links. Over HTTP/2 they are the streams of one browser."""
        address = self.narrow_port, self.proxy.tls
        if not self.way.http2:
            return [await Client.connect(*address) for _ in range(count)]
        browser = await Http2Connection.connect(*address)
        self._hold(browser.listening)
        browser.engine.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: BROWSER_WINDOW})
        return [browser.client() for _ in range(count)]

    def _hold(self, task):
        """Nothing else refers to a connection's task between its last client and its end."""
        if task not in self._listening:
            self._listening.add(task)
            task.add_done_callback(self._listening.discard)

    async def stop_origins(self):
        for origin in self.origins.values():
            await origin.stop()


@contextlib.asynccontextmanager
async def deployed(way, site):
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        made = Deployment(way, site, folder)
        files, server, client = _certificates(folder) if way.tls else ({}, None, None)
        members = (Role.SICK, Role.SOUND) if way.pool else (Role.ALONE,)
        for role in (*members, Role.FILE_HOST):
            origin = made.origins[role] = await enter(Origin(server))
            origin.handler, origin.visits = partial(site.answer, role), deque(maxlen=0)
        site.file_host = made.origins[Role.FILE_HOST].url
        made.settings |= {**files, "origin": [made.origins[role].url for role in members]}
        made.reroute(1)
        proxy = made.proxy = await enter(running(made.clock, made.file, **made.settings))
        proxy.tls, proxy.http2 = client, Http2Pool(proxy.port, client) if way.http2 else None
        made.narrow_port = await enter(narrow_link(proxy.port))
        await enter(made.pauses.watched())
        yield made


def _certificates(folder):
    """The proxy's settings, and the contexts of origins and of clients."""
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    files = {"origin_ca": folder / "ca.pem", "tls_cert": folder / "proxy.pem"}
    authority.cert_pem.write_to_path(files["origin_ca"])
    certificate.private_key_and_cert_chain_pem.write_to_path(files["tls_cert"])
    certificate.configure_cert(server := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    authority.configure_trust(client := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    return files, server, client
