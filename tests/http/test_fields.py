from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.http import fields as f
from tests.http.heads import fields


@pytest.mark.parametrize(
    "text",
    ["Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994"],
)
def test_the_three_date_forms_agree(text):
    assert f.parse_date(text.encode()) == 784111777


@pytest.mark.parametrize("text", ["0", "-1", "", "Sun, 06 Nov 1994 08:49:37 CET", "1994-11-06"])
def test_other_dates_do_not_parse(text):
    assert f.parse_date(text.encode()) is None


@given(st.integers(0, 2**33))
def test_a_formatted_date_parses_back(second):
    assert f.parse_date(f.format_date(second)) == second


def test_commas_in_quotes_do_not_split_a_list():
    assert f.members(b'a="x, \\"y", , b ,c') == [b'a="x, \\"y"', b"b", b"c"]


def test_seconds_saturate_and_have_no_sign():
    assert [f.parse_seconds(v) for v in (b"007", b"9" * 5000, b"-1", b"1.5")] == [
        7,
        2**31,
        None,
        None,
    ]


def test_repeated_lines_are_joined_whatever_their_case():
    assert f.index_of(fields("X-Tag: a", "B: 1", "x-tag: b")) == {b"x-tag": b"a, b", b"b": b"1"}


def test_only_the_strings_of_a_valid_structured_list_count():
    assert f.parse_strings(b'"a", token, "b";p=1') == {"a", "b"}
    assert f.parse_strings(b'"a" "b"') == set()


def test_fields_removed_by_their_index_are_those_removed_by_name():
    lines = [(b"A", b"1"), (b"a", b""), (b"B", b"1"), (b"Cookie", b"1")]
    for count in range(5):
        for listed in map(list, product(lines, repeat=count)):
            index = f.index_of(listed)
            reordered = dict(reversed(index.items()))
            for known, names in product(
                (index, reordered, {b"(scheme)": b"1"} | index, {}),
                ({b"a"}, {b"a", b"b"}, {b"cookie", b"absent"}),
            ):
                assert f.without_known(listed, known, names) == f.without(listed, names)
