"""Clients that go on until they are told to stop, and note all that goes wrong."""

import contextlib
import http.client
import json
import random
import subprocess
import threading
import time
from collections import Counter

from tests.handover.site import MIB, ask, mebibyte, page

PAGES = [f"/page/{number}" for number in range(50)]
EDITED = [f"/edited/{number}" for number in range(10)]
_LONGEST_RUN = 1800


class Load:
    def __init__(self, site, seed):
        self.done = Counter()
        self.failures = []
        """Requests that got no answer, or an error."""
        self.wrong = []
        """Answers with wrong bytes, or with a version whose purge had been acknowledged."""
        self.purged = Counter()
        """For each page, the oldest version that may still be served."""
        self.longest_wait = 0.0
        self._site, self._random = site, random.Random(seed)
        self._stop, self._threads = threading.Event(), []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def read_over_http1(self, port, pause=0.0, keep_alive=True):
        connection = self._site.connect(port)

        def step():
            began = time.monotonic()
            self.check(target := self._random.choice(PAGES), ask(connection, "GET", target))
            self.longest_wait = max(self.longest_wait, time.monotonic() - began)
            self.done["HTTP/1.1"] += 1
            if not keep_alive:
                connection.close()
            self._stop.wait(pause)

        self._repeat(step, connection)

    def read_over_http2(self, curl):
        site = self._site
        command = [curl, "-s", "--noproxy", "*", "--cacert", site.ca, "--http2", "--max-time", "60"]
        command += ["-Z", "--parallel-max", "8", "--no-progress-meter", "-o", "/dev/null", "-w"]
        command += ["%{http_version} %{http_code} %{size_download} %{errormsg}\n"]
        command += [f"https://{site.host}:{site.secure}/{{{','.join(['page'] * 40)}}}/[0-49]"]

        def step():
            lines = subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
            self.failures += [f"curl: {line}" for line in lines if line != "2 200 2000 "]
            self.done["HTTP/2"] += len(lines)

        self._repeat(step)

    def edit_and_purge(self):
        site = self._site
        admin, client = site.connect(site.admin), site.connect(site.plain)

        def step():
            target = self._random.choice(EDITED)
            site.origin.versions[target] += 1
            order = json.dumps({"url": target}), {"Content-Type": "application/json"}
            ask(admin, "POST", "/purge", *order)
            self.purged[target] = site.origin.versions[target]
            self.done["purges"] += 1
            self.check(target, ask(client, "GET", target))
            self.check(target := self._random.choice(EDITED), site.get(target))

        self._repeat(step, admin, client)

    def download(self, pause):
        """It takes a mebibyte after each pause, and its last when the load is told to stop."""
        connection, count = self._site.connect(self._site.plain), self._site.origin.large_mebibytes
        connection.request("GET", "/large")
        reply = connection.getresponse()

        def run():
            with self._noting_failure(), contextlib.closing(connection):
                for number in range(count):
                    self._stop.wait(pause if number < count - 1 else _LONGEST_RUN)
                    if reply.read(MIB) != mebibyte(number):
                        raise http.client.HTTPException(f"/large broke at {number} MiB")
                self.done["downloads"] += 1

        self._start(run)

    def check(self, target, body):
        version = int(body.split()[0])
        if version < self.purged[target] or body != page(target, version):
            self.wrong.append(f"{target} had version {version}, after {self.purged[target]}")

    def _repeat(self, step, *connections):
        def run():
            deadline = time.monotonic() + _LONGEST_RUN
            while not self._stop.is_set() and time.monotonic() < deadline:
                with self._noting_failure(*connections):
                    step()
            for connection in connections:
                connection.close()

        self._start(run)

    def _start(self, run):
        self._threads.append(threading.Thread(target=run))
        self._threads[-1].start()

    @contextlib.contextmanager
    def _noting_failure(self, *connections):
        try:
            yield
        except (OSError, ValueError, http.client.HTTPException) as error:
            self.failures.append(repr(error))
            for connection in connections:
                connection.close()
            self._stop.wait(0.02)
