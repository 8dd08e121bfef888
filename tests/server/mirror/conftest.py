import pytest

from tests.server.origin import Origin


@pytest.fixture
async def other():
    """A second server, such as a download host."""
    async with Origin() as scripted:
        scripted.host = f"127.0.0.1:{scripted.port}"
        yield scripted


@pytest.fixture
def mirror(serve, origin, tmp_path):
    """Start a proxy with `origin` as a repository: `await mirror("pypi", k=2)`."""

    def start(kind, path="", **settings):
        flag = f"{kind}={origin.url}{path}"
        return serve(origin=None, mirror=flag, cache_dir=tmp_path / "cache", **settings)

    return start
