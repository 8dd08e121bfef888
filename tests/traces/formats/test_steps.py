import pytest

from tests.traces.helpers import left_out, noted, parse


@pytest.mark.parametrize("text", ["0;a\n\n2;b\n", "0;a\n1;\n2;b\n", "Step;ID\n0; a\n;\n2;b\n"])
def test_a_line_without_an_id_is_an_idle_step(text):
    trace = parse(text)
    assert (trace.format, trace.keys, trace.times) == ("steps", ["a", None, "b"], None)


def test_other_lines_are_counted():
    assert left_out(parse("0;a\n1;b\noops\n2;c\n")) == {"not step;id": (1, 3)}


def test_numbers_that_skip_may_be_times():
    text = "0;a\n50;b\n"
    assert noted(parse(text), "--time-column 1 --key-column 2")
    assert parse(text, time_column="1", key_column="2").times == [0, 50]
