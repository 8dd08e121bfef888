import pytest

from tests.traces.helpers import noted, parse, refusal


def test_empty_lines_are_not_steps():
    assert parse("a\n\n b\t\n").keys == ["a", "b"]


@pytest.mark.parametrize("keys", [["/a,1", "/b,2"], ["/a;v=1", "/b;v=2"], ["page", "b", "page"]])
def test_keys_that_resemble_a_table_stay_whole(keys):
    assert parse("\n".join(keys)).keys == keys


def test_lines_that_may_have_columns_get_a_note():
    assert noted(parse("get a\nget b c\n"), "--key-column")


def test_binary_data_is_refused():
    assert "line 3 holds binary data" in refusal(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"\x7f" * 50)
