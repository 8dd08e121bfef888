"""A seeded fault run: `python -m tests.soak.run`. Exits 1 if the proxy does anything wrong.

The seed fixes each request and the fault that meets it. How they interleave is up to the system.
"""

import argparse
import json
import re
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from tests.soak import remains
from tests.soak.pauses import EXCUSED
from tests.soak.ways import WAYS

HERE = Path(__file__).resolve().parent
EXAMPLES = 3
"""Of each kind of flaw, in each way."""


def kind_of(flaw):
    return re.match(r"[^:(\n]*", flaw)[0].strip()


def _soak_checkout(way, checkout, **options):
    """The proxy and its rig come from `checkout`, so this module must not import them before."""
    sys.modules["tests.soak"].__path__ = [str(HERE)]
    sys.path.insert(0, str(checkout))
    import dhproxy
    from tests.soak.soak import soak_alone

    return {"proxy": str(Path(dhproxy.__file__).parent), **soak_alone(way, **options)}


def _checkout(text):
    if not Path(text, "tests/server/rig.py").is_file() or not Path(text, "dhproxy").is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a checkout of dhproxy")
    return Path(text).resolve()


def _setting(text):
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text} is not NAME=VALUE")
    return name.replace("-", "_"), value


def _parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--requests", type=int, default=200_000)
    add("--seed", type=int, default=1)
    add("--only", choices=WAYS, nargs="+", help="otherwise all ways share the requests")
    add("--assets", type=float, default=0.9, help="the share of requests for popular pages")
    add("--jobs", type=int, default=1, help="ways to run at a time")
    add("--flaws", type=int, default=20, help="a way's crowd stops at this many flaws")
    add("--checkout", type=_checkout, default=HERE.parents[1], help="whose proxy to run")
    add("--set", type=_setting, nargs="+", default=[], metavar="NAME=VALUE", help="in every way")
    return parser.parse_args(arguments)


def _show(report, kinds):
    shown = Counter()
    for flaw in report.pop("flaws"):
        shown[kind_of(flaw)] += 1
        if shown[kind_of(flaw)] <= EXAMPLES:
            print(f"  FLAW {flaw}")
    kinds.update(shown)
    for title, value in report.items():
        print(f"  {title}: {json.dumps(value)}", flush=True)


def main(arguments=None):
    options = _parse(arguments)
    names, extra, kinds = options.only or [*WAYS], dict(options.set), Counter()
    excused = 0
    each = -(-options.requests // len(names))
    run = partial(
        _soak_checkout,
        checkout=options.checkout,
        requests=each,
        seed=options.seed,
        assets=options.assets,
        most_flaws=options.flaws,
    )
    ways = [replace(WAYS[name], extra=extra) for name in names]
    # A process each, since one way's freed memory would hide the next one's growth.
    with ProcessPoolExecutor(options.jobs, max_tasks_per_child=1) as processes:
        for name, report in zip(names, processes.map(run, ways), strict=True):
            print(f"{name}: {each:,} requests, seed {options.seed}")
            unknown = extra.keys() & report["unknown settings"]
            report["flaws"] += [f"no such setting: {setting}" for setting in unknown]
            excused += report["clients"].get(EXCUSED, 0)
            _show(report, kinds)
    if each < remains.JUDGED_FROM:
        print(f"Memory was not judged: that takes {remains.JUDGED_FROM:,} requests in each way.")
    if excused:
        print(f"{excused:,} {EXCUSED} were not judged. Run it on a quieter machine.")
    for kind, count in kinds.most_common():
        print(f"{count:7,} {kind}")
    print(f"{kinds.total()} flaws in {each * len(names):,} requests")
    return 1 if kinds else 0


if __name__ == "__main__":
    sys.exit(main())
