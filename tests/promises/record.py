"""Adds to `released/`, and writes whichever files `v1/` lacks. Run it with the release's Python:

RELEASE/.venv/bin/python -P -c 'import dhproxy, loadgen, sys; sys.path.insert(0, ".");
import tests.promises.record as record; record.main()'
"""

import shutil
import tarfile
import tempfile
from pathlib import Path

from tests.promises import facts, harness
from tests.promises.harness import V1, run


def _write_files(folder):
    run("dhproxy", "opt", facts.TRACE, "-k", 2, "-Z", 2, "--schedule", folder / "schedule.json")
    snapshot = ("--snapshot", folder / "cache.snapshot")
    with harness.site(harness.SNAPSHOT_ORIGIN) as origin:
        with harness.proxy(origin, "--record", folder / "recording.jsonl") as proxy:
            target = ("--target", f"http://{proxy.public}")
            run("loadgen", "replay", facts.TRACE, *target, "-o", folder / "records.jsonl")
        with harness.proxy(origin, *snapshot) as proxy:
            for target, headers in facts.SNAPSHOT_REQUESTS:
                harness.ask(proxy.public, target, headers)
        with harness.proxy(origin, *snapshot) as proxy:
            harness.purge(proxy.admin, url="http://site.test/purged")
            harness.purge(proxy.admin, prefix="/old/")
            proxy.process.kill()  # A last save would leave no purge records.


def _write_cache_folder(folder):
    with (
        tempfile.TemporaryDirectory() as cache,
        tarfile.open(folder / "cache-dir.tar.xz", "w:xz") as archive,
    ):
        with (
            harness.site(harness.FOLDER_ORIGIN) as origin,
            harness.proxy(origin, "--cache-dir", cache) as proxy,
        ):
            for target, headers in facts.FOLDER_REQUESTS:
                harness.ask(proxy.public, target, headers)
        archive.add(cache, "cache")


def main():
    with tempfile.TemporaryDirectory() as folder:
        _write_files(Path(folder))
        _write_cache_folder(Path(folder))
        for file in Path(folder).iterdir():
            if not (file.name.startswith(".") or (V1 / file.name).exists()):
                shutil.copyfile(file, V1 / file.name)
    for section in facts.SECTIONS:
        with tempfile.TemporaryDirectory() as folder:
            lines = facts.observe(section, Path(folder))
        listing = V1.with_name("released") / f"{section.__name__}.txt"
        if listing.exists():  # What earlier releases offered stays in force.
            lines.update(listing.read_text().splitlines())
        listing.write_text("".join(f"{line}\n" for line in sorted(lines)))
