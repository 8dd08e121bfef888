"""Real package managers and players, against origins that the tests start: `make test-clients`."""

import pytest

from tests.web_server import WebServer


@pytest.fixture
def repository():
    with WebServer() as server:
        yield server


@pytest.fixture
def download_host():
    with WebServer() as server:
        yield server
