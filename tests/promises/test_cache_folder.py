import tarfile

from tests.promises import harness
from tests.promises.facts import FOLDER_REQUESTS, PARTIAL
from tests.promises.harness import V1, ask, file_of

BODIES = [
    *(b"/plain ", b"/news/1 ", file_of(300_000), file_of(3_000_000)[2_097_152:]),
    *(b"/varied en", b"/varied fr"),
]


def test_a_released_folder_is_served_whole_and_only_what_it_lacks_is_fetched(tmp_path):
    with tarfile.open(V1 / "cache-dir.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    flags, asked = ("--cache-dir", tmp_path / "cache"), []

    def bodies(proxy):
        return [ask(proxy.public, *request).body for request in FOLDER_REQUESTS]

    with harness.site(harness.FOLDER_ORIGIN, asked) as origin:
        with harness.proxy(origin, *flags) as proxy:
            assert (bodies(proxy) == BODIES, asked) == (True, [])
            assert (ask(proxy.public, PARTIAL).body == file_of(3_000_000)) is True
        with harness.proxy(origin, *flags) as proxy:  # On what this dhproxy has made of the folder.
            assert (bodies(proxy) == BODIES) is True
            assert (ask(proxy.public, PARTIAL).body == file_of(3_000_000)) is True
            assert harness.purge(proxy.admin, group="news")["purged"] == 1
            assert harness.purge(proxy.admin, url="/varied")["purged"] == 2
    assert asked == [(PARTIAL, "bytes=0-2097151")]
