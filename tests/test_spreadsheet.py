import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.spreadsheet import cell, uncell


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+2", "@SUM(A1)", " =1", "\tx", "\rx"])
def test_a_formula_goes_behind_an_apostrophe(text):
    assert cell(text) == f"'{text}"


@pytest.mark.parametrize("text", ["/a=1", "-17", "-0.5", "'quoted'", ""])
def test_other_text_is_unchanged(text):
    assert cell(text) == text


@given(st.text("'=-1a \t"))
def test_uncell_is_the_inverse(text):
    assert uncell(cell(text)) == text
