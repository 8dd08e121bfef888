import secrets
import socket

import pytest

from dhproxy.server.runtime.systemd import notify
from loadgen.processes import start_origin, start_proxy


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
