import pytest

from dhproxy.errors import InputError
from dhproxy.units import (
    format_duration,
    format_size,
    parse_address,
    parse_duration,
    parse_percentage,
    parse_size,
)


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_duration, "200ms", 0.2),
        (parse_duration, "1.5 H", 5400),
        (parse_duration, "3", 3),
        (parse_size, "256MiB", 256 * 2**20),
        (parse_size, "2kB", 2000),
        (parse_size, "1g", 2**30),
        (parse_percentage, "12.5 %", 0.125),
        (parse_address, "8080", ("127.0.0.1", 8080)),
        (parse_address, ":80", ("127.0.0.1", 80)),
        (parse_address, "[::1]:0", ("::1", 0)),
    ],
)
def test_reads(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize("parse", [parse_duration, parse_size, parse_address])
@pytest.mark.parametrize("text", ["", "-1", "nan", "1 parsec", "9" * 400, "host:99999"])
def test_refuses_and_names_the_value(parse, text):
    with pytest.raises(InputError, match=repr(text)):
        parse(text)


@pytest.mark.parametrize("text", ["25", "%", "-5%", "nan%", "5s%", "25%%", "1001%"])
def test_refuses_what_is_no_percentage(text):
    with pytest.raises(InputError, match="such as 25%"):
        parse_percentage(text)


def test_formats_with_three_digits():
    assert [format_duration(s) for s in (0.00005, 0.9999, 90)] == ["50 µs", "1000 ms", "1.5 min"]
    assert [format_size(n) for n in (12, 1536, 2**28)] == ["12 B", "1.5 KiB", "256 MiB"]
