import contextlib
import http.client
import os
import secrets
import signal
import socket
import subprocess
import sys

import pytest

from dhproxy.server.config import loading
from dhproxy.server.runtime.systemd import (
    Passed,
    ignored_addresses,
    notify,
    passed_sockets,
    with_sockets,
)
from dhproxy.units import Address
from loadgen.processes import start_origin, start_proxy

_ACTIVATE = """
import fcntl, os, sys
spare = [fcntl.fcntl(int(fd), fcntl.F_DUPFD_CLOEXEC, 100) for fd in sys.argv[1].split(",")]
for number, descriptor in enumerate(spare, 3):
    os.dup2(descriptor, number)
os.environ["LISTEN_PID"] = str(os.getpid())
program = "from dhproxy.cli.main import main; main()"
os.execv(sys.executable, [sys.executable, "-c", program, "serve", *sys.argv[2:]])
"""


@pytest.fixture
def manager():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.settimeout(30)
        yield manager


def test_a_proxy_that_serves_says_so(manager, monkeypatch):
    name = secrets.token_hex(8)
    manager.bind(f"\0{name}")
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    with start_origin() as origin, start_proxy(origin.url):
        assert manager.recv(100) == b"READY=1"


def test_a_path_is_told_and_a_missing_one_only_logged(manager, monkeypatch, tmp_path, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    notify("READY=1")
    assert "cannot report the start to NOTIFY_SOCKET notify" in caplog.text
    manager.bind("notify")
    notify("READY=1")
    assert manager.recv(100) == b"READY=1"


@pytest.fixture
def activated():
    """Start `dhproxy serve` with these sockets, as systemd would."""
    processes = []

    def start(sockets, *flags, names=""):
        descriptors = [sock.fileno() for sock in sockets]
        command = [sys.executable, "-c", _ACTIVATE, ",".join(map(str, descriptors)), *flags]
        environ = {**os.environ, "LISTEN_FDS": str(len(sockets)), "LISTEN_FDNAMES": names}
        options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
        processes.append(subprocess.Popen(command, pass_fds=descriptors, env=environ, **options))
        return processes[-1]

    yield start
    for process in processes:
        with contextlib.suppress(ProcessLookupError), process:
            os.killpg(process.pid, signal.SIGKILL)


def get(sock, target="/"):
    connection = http.client.HTTPConnection(*sock.getsockname(), timeout=30)
    connection.request("GET", target)
    return contextlib.closing(connection)


def test_passed_sockets_outlast_a_restart_and_an_upgrade(activated, manager, monkeypatch):
    manager.bind(f"\0{(name := secrets.token_hex(8))}")
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    with (
        start_origin("--delay", "0") as origin,
        socket.create_server(("127.0.0.1", 0)) as public,
        socket.create_server(("127.0.0.1", 0)) as admin,
    ):
        process = None
        for _ in range(2):
            if process:
                process.terminate()
                assert process.wait(20) == 0
            with get(public) as waiting:
                process = activated([public, admin], "--origin", origin.url, names="http:admin")
                assert waiting.getresponse().status == 200
            assert manager.recv(100) == b"READY=1"
        process.send_signal(signal.SIGUSR2)
        assert process.wait(30) == 0
        successor, ready = sorted(manager.recv(100) for _ in range(2))
        assert (os.getpgid(int(successor.removeprefix(b"MAINPID="))), ready) == (
            process.pid,
            b"READY=1",
        )
        with get(public) as page, get(admin, "/healthz") as health:
            assert (page.getresponse().status, health.getresponse().read()) == (200, b"ok\n")


def test_a_socket_of_another_kind_is_refused(activated):
    with socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        process = activated([datagrams], "--origin", "http://127.0.0.1:1", "--check")
    assert "descriptor 3 of LISTEN_FDS is not a listening TCP" in process.stderr.read()
    assert process.wait() == 2


def test_the_sockets_of_another_process_are_ignored():
    assert passed_sockets({"LISTEN_PID": str(os.getppid()), "LISTEN_FDS": "2"}) == []


def test_the_settings_say_by_port_what_each_socket_is():
    flags = {"origin": "http://o.test", "listen": ["http://0.0.0.0:81", "7"], "tls_cert": "a.pem"}
    places = [
        ("", "::", 80),
        ("", "::", 81),
        ("", "::", 443),
        ("http", "::", 88),
        ("", "::1", 8081),
    ]
    passed = [Passed(name, Address(host, port), -1) for name, host, port in places]
    settings = with_sockets(given := loading.load(flags, {}, None), passed)
    (warning,) = ignored_addresses(given, settings)
    assert warning.startswith("ignoring --listen 127.0.0.1:7")
    found = {endpoint.address.port: settings.has_tls(endpoint) for endpoint in settings.listen}
    assert (found, settings.admin) == ({80: False, 81: False, 443: True, 88: False}, ("::1", 8081))
