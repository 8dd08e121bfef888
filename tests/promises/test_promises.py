from ast import literal_eval
from pathlib import Path

import pytest

from tests.promises.facts import SECTIONS, observe


def requires_less(released, observed):
    """An argument that has become optional breaks no caller."""
    subject, verb, before = released.partition(" requires ")
    now = [fact.partition(verb)[2] for fact in observed if verb and fact.startswith(subject + verb)]
    return bool(now) and set(literal_eval(now[0])) < set(literal_eval(before))


@pytest.mark.filterwarnings("ignore:Cyclopts application invoked without tokens")
@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.__name__)
def test_all_that_was_released_still_holds(section, tmp_path):
    listing = Path(__file__).with_name("released") / f"{section.__name__}.txt"
    released = set(listing.read_text().splitlines())
    assert released
    observed = observe(section, tmp_path)
    broken = sorted(fact for fact in released - observed if not requires_less(fact, observed))
    assert not broken, "\n".join(["these held in the release, and do not hold here:", *broken])
