"""Runs the npm package http-cache-tests against `dhproxy serve --preserve-host`."""

import json
import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from loadgen.processes import start_proxy

PACKAGE, VERSION = "http-cache-tests", "0.4.5"
TARGETS = {"required": 138, "optimal": 72}
HERE = Path(__file__).parent
PREFIX = HERE.parents[1] / "build" / f"{PACKAGE}-{VERSION}"
FOLDER = PREFIX / "node_modules" / PACKAGE


def run():
    """Each test as a dict of id, kind, depends_on and result, which is True for a pass."""
    if not (PREFIX / "installed").exists():
        flags = ["--no-save", "--no-package-lock", "--ignore-scripts", "--no-audit", "--silent"]
        command = ["npm", "install", "--prefix", PREFIX, *flags, f"{PACKAGE}@{VERSION}"]
        subprocess.run(command, check=True)
        (PREFIX / "installed").touch()
    with _server() as origin, start_proxy(origin, "--preserve-host") as proxy:
        command = ["node", "--no-warnings", HERE / "client.mjs", FOLDER, proxy.url]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def failures(tests):
    """Why each test does not count. One counts when it and those it depends on pass."""
    by_id = {test["id"]: test for test in tests}

    def why(test):
        if test["result"] is not True:
            return ": ".join(map(str, test["result"]))
        lacking = [name for name in test["depends_on"] if name not in by_id or why(by_id[name])]
        return f"depends on {', '.join(lacking)}" if lacking else None

    return {
        test["id"]: reason for test in tests if test["kind"] in TARGETS and (reason := why(test))
    }


def scores(tests):
    """For each kind, how many count and how many there are."""
    failed = failures(tests)
    kinds = {kind: [test["id"] for test in tests if test["kind"] == kind] for kind in TARGETS}
    return {kind: (len(set(ids) - failed.keys()), len(ids)) for kind, ids in kinds.items()}


@contextmanager
def _server():
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"protocol": "http", "port": "0", "pidfile": f"{scratch}/pid"}
        with subprocess.Popen(
            ["node", "--require", HERE / "loopback.cjs", FOLDER / "server" / "server.mjs"],
            cwd=scratch,
            env=os.environ | {f"npm_config_{name}": value for name, value in settings.items()},
            stdout=subprocess.PIPE,
            text=True,
        ) as server:
            try:
                url = server.stdout.readline().split()[-1]
                assert url.startswith("http://127.0.0.1:"), url
                yield url
            finally:
                server.terminate()


def main():
    tests = run()
    kinds = {test["id"]: test["kind"] for test in tests}
    for name, reason in failures(tests).items():
        print(f"{kinds[name]:9}{name}: {reason}")
    met = True
    for kind, (passed, total) in scores(tests).items():
        print(f"{passed} of {total} {kind} (target {TARGETS[kind]})")
        met &= passed >= TARGETS[kind]
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
