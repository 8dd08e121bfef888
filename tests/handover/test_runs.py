"""One short run of each kind. `make replacements` has the long ones."""

import pytest

from tests.handover import runs
from tests.handover.site import running_site


def test_a_replacement_under_load_fails_no_request_and_fetches_nothing_again(program, tmp_path):
    with running_site(tmp_path, "cache-dir", large_mebibytes=48) as site:
        runs.replace_under_load(site, program("curl"), count=1)


@pytest.mark.parametrize(
    ("store", "victim", "word"), [("cache-dir", "new", "serving"), ("snapshot", "old", "released")]
)
def test_a_kill_in_the_handover_loses_no_purge(tmp_path, store, victim, word):
    with running_site(tmp_path, store, large_mebibytes=1) as site:
        runs.kill_in_a_handover(site, victim, word, seconds=0)
