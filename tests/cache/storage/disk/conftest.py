"""The disk is tested through a running proxy, with the server's fixtures and event loop."""

import pytest

from tests.server.conftest import clock, origin, pytest_asyncio_loop_factories  # noqa: F401
from tests.server.rig import running


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def run(origin, clock, folder):  # noqa: F811 - these are the fixtures
    def run(**settings):
        usual = {"origin": origin.url, "cache_dir": folder, "max_object_bytes": "1MiB"}
        return running(clock, **usual | settings)

    return run
