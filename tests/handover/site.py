"""An origin that counts its fetches, and proxies in processes that take turns on one address."""

import contextlib
import http.client
import random
import socket
import ssl
import subprocess
import sys
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import trustme

MIB = 2**20
_NOISE = random.Random(0).randbytes(MIB - 8)


def mebibyte(number):
    """Of /large."""
    return number.to_bytes(8) + _NOISE


def page(target, version=0):
    return f"{version} {target} ".encode().ljust(2000, b".")


class Origin(ThreadingHTTPServer):
    """Every page has a version, which a POST raises."""

    request_queue_size = 128

    def __init__(self, large_mebibytes):
        super().__init__(("127.0.0.1", 0), _Pages)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.large_mebibytes = large_mebibytes
        self.fetches, self.versions = Counter(), Counter()
        self.sent_large = threading.Event()

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, address)


class _Pages(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        origin = self.server
        origin.fetches[self.path] += 1
        if self.path == "/large":
            self._reply(origin.large_mebibytes * MIB, map(mebibyte, range(origin.large_mebibytes)))
            origin.sent_large.set()
        else:
            self._reply(2000, [page(self.path, origin.versions[self.path])])

    def do_POST(self):
        self.server.versions[self.path] += 1
        self._reply(0, [])

    def log_message(self, *_):
        pass

    def _reply(self, length, pieces):
        self.send_response(200)
        self.send_header("Content-Length", length)
        self.send_header("Cache-Control", "max-age=3600")
        if self.path == "/large":
            self.send_header("ETag", '"large"')
        self.end_headers()
        for piece in pieces:
            self.wfile.write(piece)


class Proxy(subprocess.Popen):
    def __init__(self, command):
        super().__init__(command, stderr=subprocess.PIPE, text=True)
        self.log = []
        self._serving, self._decided = False, threading.Event()
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def serves(self):
        """Waits until it says so, or has ended."""
        assert self._decided.wait(120), self.log
        return self._serving

    def end(self):
        self.kill()
        self.wait()
        self._reader.join()
        self.stderr.close()

    def _read(self):
        for line in self.stderr:
            self.log.append(line.rstrip())
            if line.startswith("dhproxy: serving"):
                self._serving = True
                self._decided.set()
        self._decided.set()


class Site:
    def __init__(self, folder, store, origin):
        self.origin, self.proxies = origin, []
        # A loopback address of its own, so that nothing else takes its ports between two proxies.
        self.host = "127.77.{}.{}".format(*(random.SystemRandom().randint(1, 254) for _ in "ab"))
        with contextlib.ExitStack() as stack:
            free = [stack.enter_context(socket.create_server((self.host, 0))) for _ in range(3)]
            self.plain, self.secure, self.admin = (sock.getsockname()[1] for sock in free)
        authority, self.ca = trustme.CA(), folder / "ca.pem"
        authority.cert_pem.write_to_path(self.ca)
        leaf = authority.issue_cert(self.host).private_key_and_cert_chain_pem
        leaf.write_to_path(folder / "site.pem")
        self._trust = ssl.create_default_context(cafile=self.ca)
        self.flags = [
            f"--origin={origin.url}",
            f"--listen=http://{self.host}:{self.plain}",
            f"--listen={self.host}:{self.secure}",
            f"--admin={self.host}:{self.admin}",
            f"--tls-cert={folder}/site.pem",
            f"--{store}={folder}/cache",
        ]

    def start(self, *flags, dying=("", 0)):
        """`dying` is the word of the handover at which it is killed, and the seconds after it."""
        launcher = [sys.executable, "-m", "tests.handover.killable", *map(str, dying)]
        self.proxies.append(Proxy([*launcher, "serve", *self.flags, *flags]))
        return self.proxies[-1]

    def connect(self, port):
        if port == self.secure:
            return http.client.HTTPSConnection(self.host, port, timeout=60, context=self._trust)
        return http.client.HTTPConnection(self.host, port, timeout=60)

    def get(self, target, port=None):
        with contextlib.closing(self.connect(port or self.plain)) as connection:
            return ask(connection, "GET", target)

    def end_proxies(self):
        for proxy in self.proxies:
            proxy.end()

    def tracebacks(self):
        return [proxy.log for proxy in self.proxies if "Traceback" in "".join(proxy.log)]


def ask(connection, method, target, *body_and_headers):
    """The body of a 200. Nothing is tried twice, so a connection that was closed is a failure."""
    connection.request(method, target, *body_and_headers)
    reply = connection.getresponse()
    body = reply.read()
    if reply.status != 200:
        raise http.client.HTTPException(f"{method} {target}: {reply.status} {body[:200]}")
    return body


@contextlib.contextmanager
def running_site(folder, store, large_mebibytes):
    with Origin(large_mebibytes) as origin:
        threading.Thread(target=origin.serve_forever, args=[0.02]).start()
        try:
            site = Site(folder, store, origin)
            with contextlib.ExitStack() as stack:
                stack.callback(site.end_proxies)
                yield site
        finally:
            origin.shutdown()
