"""`make replacements`: proxies replace each other under load, and then are killed as they do so."""

import argparse
import random
import shutil
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.handover.load import EDITED, PAGES, Load
from tests.handover.site import mebibyte, running_site

STORES = ("cache-dir", "snapshot")
WORDS = {"old": ("offer", "released", "retired"), "new": ("replace", "ready", "serving")}


def replace_under_load(site, curl, count, seed=0):
    """Returns the Load. The first proxy has a slow download for all of that time."""
    first = site.start("--drain-timeout=1s")
    assert first.serves(), first.log
    for target in PAGES:
        site.get(target), site.get(target, site.secure)
    with Load(site, seed) as load:
        load.download(pause=0.5)
        assert site.origin.sent_large.wait(120)  # It is the client that is slow.
        load.read_over_http1(site.plain)
        load.read_over_http1(site.secure, pause=0.2)
        load.read_over_http1(site.plain, keep_alive=False)
        load.read_over_http2(curl)
        load.edit_and_purge()
        for _ in range(count):
            old, new = site.proxies[-1], site.start("--replace")
            assert new.serves(), new.log
            assert old is first or old.wait(60) == 0, old.log
        assert first.poll() is None, first.log
    assert first.wait(60) == 0, first.log
    faults = load.failures[:5] + load.wrong[:5] + site.tracebacks()
    assert not faults, faults
    assert all(load.done[kind] for kind in ("HTTP/1.1", "HTTP/2", "purges", "downloads"))
    for target in PAGES:
        load.check(target, site.get(target))
    if "--cache-dir" in "".join(site.flags):
        check_large(site)
    expected = Counter({**dict.fromkeys(PAGES, 2), "/large": 1})  # Once for each scheme.
    again = {
        target: n for target, n in (site.origin.fetches - expected).items() if target in expected
    }
    assert not again, f"fetched again: {again}"
    return load


def kill_in_a_handover(site, victim, word, seconds, seed=0):
    """Returns the Load, once the survivor and then a fresh start have been checked."""
    dying = {victim: {"dying": (word, seconds)}}
    old = site.start(**dying.get("old", {}))
    assert old.serves(), old.log
    with Load(site, seed) as load:
        check_pages(site, load)
        load.read_over_http1(site.plain)
        load.edit_and_purge()
        new = site.start("--replace", **dying.get("new", {}))
        killed = old if victim == "old" else new
        assert killed.wait(60) == -signal.SIGKILL, killed.log
        assert victim == "new" or new.serves(), new.log
        # A kill that comes after the handover is like any other: nothing serves until a start.
        too_late = victim == "new" and seconds and not _answers(site)
        assert not too_late or old.wait(60) == 0, old.log
    if not too_late:
        check_pages(site, load)
    if victim == "new" and not seconds:
        assert (load.failures, old.poll()) == ([], None), (load.failures[:5], old.log)
    site.end_proxies()
    last = site.start()
    assert last.serves(), last.log
    check_pages(site, load)
    last.terminate()
    assert last.wait(60) == 0
    logs = "\n".join(line for proxy in (old, new, last) for line in proxy.log)
    assert not any(word in logs for word in ("damaged", "emptied", "aside", "Traceback")), logs
    assert not load.wrong, load.wrong[:5]
    return load


def _answers(site):
    try:
        return site.get(PAGES[0])
    except OSError:
        return False


def check_pages(site, load):
    for target in (*PAGES, *EDITED):
        load.check(target, site.get(target))
    check_large(site)


def check_large(site):
    connection = site.connect(site.plain)
    connection.request("GET", "/large")
    with connection.getresponse() as reply:
        for number in range(site.origin.large_mebibytes):
            assert reply.read(2**20) == mebibyte(number), f"/large is wrong at {number} MiB"
    connection.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replacements", type=int, default=20)
    parser.add_argument("--mebibytes", type=int, default=1024, help="of the slow download")
    parser.add_argument("--kills", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--store", choices=STORES, action="append")
    options = parser.parse_args()
    if not (curl := shutil.which("curl")):
        parser.error("the load over HTTP/2 needs curl")
    for store in options.store or STORES:
        if options.replacements:
            _replacements(store, curl, options)
        if options.kills:
            _kills(store, options)


def _replacements(store, curl, options):
    with (
        tempfile.TemporaryDirectory() as folder,
        running_site(Path(folder), store, options.mebibytes) as site,
    ):
        began = time.monotonic()
        load = replace_under_load(site, curl, options.replacements, options.seed)
    print(
        f"--{store}: {options.replacements} replacements in {time.monotonic() - began:.0f} s,"
        f" {dict(load.done)}, none failed or fetched again;"
        f" the longest wait over HTTP/1.1 was {load.longest_wait:.2f} s",
        flush=True,
    )


def _kills(store, options):
    chance, purges = random.Random(options.seed), 0
    with tempfile.TemporaryDirectory() as folder, running_site(Path(folder), store, 10) as site:
        site.flags.append("--max-object-bytes=1MiB")
        for number in range(options.kills):
            victim = chance.choice(list(WORDS))
            word = chance.choice(WORDS[victim])
            seconds = chance.choice([0, round(10 ** chance.uniform(-3.5, -1), 4)])
            print(f"--{store}: kill {number + 1}: {victim}, {seconds} s after {word}", flush=True)
            purges += kill_in_a_handover(site, victim, word, seconds, number).done["purges"]
    print(f"--{store}: {options.kills} kills lost none of {purges} purges", flush=True)


if __name__ == "__main__":
    main()
