"""Which stored entries outlast a change in the rules for cookies and credentials."""

import pytest

from dhproxy.server.config.loading import load
from dhproxy.server.config.routes import Router

SITE = {"origin": "http://127.0.0.1:1", "preset": "site", "trust_forwarded": "true"}
RELEASED = "http://127.0.0.1:1 preserve-host x-forwarded-host x-forwarded-proto #998dfa4cb8a92e66"
"""What the first release wrote beside each entry under those settings."""


@pytest.mark.parametrize(
    ("more", "stays"),
    [({}, True), ({"private_header": "X-Who"}, False), ({"drop_cookies": "_ga"}, False)],
)
def test_a_released_entry_stays_unless_the_operator_changes_a_rule(more, stays):
    router = Router(load(SITE | more, {}, None).routes)
    assert router.leads_to("example.org/", RELEASED) is stays
