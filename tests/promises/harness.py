"""The commands and a small site, used as an operator would use them."""

import contextlib
import io
import json
import os
import re
import runpy
import subprocess
import sys
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from unittest import mock

V1 = Path(__file__).with_name("v1")
FREE_PORT = "127.0.0.1:0"
SNAPSHOT_ORIGIN = ("127.87.0.29", 18729)
"""A snapshot names the origin of each entry, so this address cannot be left to chance."""
FOLDER_ORIGIN = ("127.87.0.29", 18730)
"""The same for a cache folder."""


def _environment(variables):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("DHPROXY_")}
    return kept | {"COLUMNS": "1000"} | variables


def run(program, *words, **variables):
    """`python -m program` within this process. Returns the exit code, stdout and stderr."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", [program, *map(str, words)]),
        mock.patch.dict(os.environ, _environment(variables), clear=True),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            runpy.run_module(program, run_name="__main__")
        except SystemExit as stop:
            return stop.code, out.getvalue(), err.getvalue()
    raise AssertionError(f"{program} gave no exit code")


def run_json(program, *words, **variables):
    _, out, err = run(program, *words, "--json", **variables)
    assert out, err
    return json.loads(out)


class Reply(NamedTuple):
    status: int
    headers: object
    body: bytes


def ask(address, target, headers=(), method="GET", body=None):
    with contextlib.closing(HTTPConnection(address, timeout=30)) as connection:
        connection.request(method, target, body, dict(headers))
        reply = connection.getresponse()
        return Reply(reply.status, reply.headers, reply.read())


def purge(admin, **what):
    reply = ask(admin, "/purge", {"Content-Type": "application/json"}, "POST", json.dumps(what))
    return json.loads(reply.body)


def file_of(length):
    """Bytes that compress well, though no two runs of 16 KiB are alike."""
    return b"".join(b"%07d\n" % run * 2048 for run in range(length // 16384 + 1))[:length]


class _Page(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append((self.path, self.headers["Range"]))
        body = f"{self.path} {self.headers.get('Accept-Language', '')}".encode()
        if self.path.startswith("/file/"):
            body = file_of(int(self.path.removeprefix("/file/")))
        if span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or ""):
            start, stop = int(span[1]), min(int(span[2] or len(body)) + 1, len(body))
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(body)}")
            body = body[start:stop]
        else:
            self.send_response(200)
        self.send_header("Cache-Control", "max-age=2000000000")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", '"1"')
        if self.path == "/varied":
            self.send_header("Vary", "Accept-Language")
        if self.path.startswith("/news/"):
            self.send_header("Cache-Groups", '"news", "pages"')
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class _Site(ThreadingHTTPServer):
    allow_reuse_port = True  # Parallel runs share SNAPSHOT_ORIGIN.


@contextlib.contextmanager
def site(address=("127.0.0.1", 0), asked=None):
    """An origin whose pages hold their own target and language. Yields its URL.

    `/file/N` has N bytes. The list `asked` gains each request's target and range.
    """
    with _Site(address, _Page) as server:
        server.asked = [] if asked is None else asked
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield "http://{}:{}".format(*server.server_address)
        finally:
            server.shutdown()


class Proxy(NamedTuple):
    public: str
    admin: str
    process: subprocess.Popen


@contextlib.contextmanager
def proxy(origin, *flags, **variables):
    addresses = ["--origin", origin, "--listen", FREE_PORT, "--admin", FREE_PORT]
    command = [sys.executable, "-P", "-m", "dhproxy", "serve", *addresses, *map(str, flags)]
    environment = _environment(variables)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
        try:
            log = ""
            while not (ready := re.search(r"serving http://(\S+), admin http://(\S+),", log)):
                line = process.stderr.readline()
                assert line, log
                log += line
            yield Proxy(*ready.groups(), process)
        finally:
            process.terminate()
