import re
from pathlib import Path

import pytest

from dhproxy.http.request_body import LONGEST
from dhproxy.server.pipeline import request_bodies
from tests import memory_bound as bound

MANUAL = " ".join((Path(__file__).parents[2] / "docs/proxy.md").read_text().split())
SIZE = r"([\d.]+) (KiB|MiB)"


@pytest.mark.parametrize(
    ("before", "size"),
    [
        (rf"{bound.STORE_FACTOR} . `--max-bytes` \+", bound.FIXED),
        ("The idle size is about", bound.IDLE),
        (r"To a client \|", bound.CLIENT),
        (r"with all its streams open \|", bound.HTTP2_CLIENT),
        (r"sent from files \|", bound.HTTP2_FILES),
        (r"To an origin \|", bound.ORIGIN),
        (r"goes into a file \|", bound.INTO_A_FILE),
        ("`--cache-dir` adds", bound.DISK),
        ("open files' heads, and about", bound.DISK_ENTRY),
        ("`--cache-methods` adds", bound.REQUEST_BODIES),
        ("for requests' bodies, and", bound.REQUEST_BODY),
        ("A mirror adds", bound.MIRROR_TABLES),
        ("policy remembers, about", bound.SHADOW_KEY),
        ("`--fetch-ahead` adds at most", bound.AHEAD_KEY),
    ],
)
def test_the_manual_gives_the_formula_that_is_tested(before, size):
    number, unit = re.search(f"{before} {SIZE}", MANUAL).groups()
    assert float(number) * {"KiB": bound.KIB, "MiB": bound.MIB}[unit] == size


def test_the_formula_covers_the_limits_on_requests_bodies():
    assert (request_bodies.MOST_BYTES, LONGEST) == (bound.REQUEST_BODIES, bound.REQUEST_BODY)
