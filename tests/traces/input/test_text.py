from itertools import repeat

import pytest

from dhproxy.errors import InputError
from dhproxy.traces.input.source import BLOCK
from dhproxy.traces.input.text import MAX_LINE
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.read import parse_trace
from tests.traces.helpers import columns, log_line, noted, parse, refusal

SAMPLES = {
    "keys": "/café\n/€\n/b\n",
    "steps": "0;café\n\n2;b\n",
    "csv": "time,key,size\n1.5,/café,10\n2.5,/€,20\n",
    "jsonl": '{"time": 1.5, "key": "/café"}\n{"time": 2.5, "key": "/€"}\n',
    "json": '[\n{"time": 1.5, "key": "/café"},\n{"time": 2.5, "key": "/€"}\n]\n',
    "log": log_line("GET /café HTTP/1.1") + log_line(second=1),
    "spc": "0,303567,3584,w,0.000000\n1,55590,3072,r,0.026214\n",
    "w3c": "#Fields: date time cs-uri-stem\n2024-03-01 12:00:00 /café\n",
}
SAVINGS = {
    "marked utf-8": lambda text: text.encode("utf-8-sig"),
    "marked utf-16": lambda text: text.encode("utf-16"),
    "marked utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "marked utf-32": lambda text: text.encode("utf-32"),
    "bare utf-16-le": lambda text: text.encode("utf-16-le"),
    "bare utf-16-be": lambda text: text.encode("utf-16-be"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": lambda text: text[:-1],
    "spaces at line ends": lambda text: text.replace("\n", "  \n"),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("format", SAMPLES)
def test_a_file_as_people_save_it_equals_a_clean_one(format, saving):
    trace = parse(SAVINGS[saving](SAMPLES[format]))
    assert (trace.format, columns(trace)) == (format, columns(parse(SAMPLES[format])))


def test_a_guessed_code_page_is_stated_and_can_be_named():
    data = "/привет\n/мир\n".encode("cp1251")
    assert noted(parse(data), "--encoding")
    trace = parse(data, encoding="cp1251")
    assert (trace.keys, trace.notes) == (["/привет", "/мир"], [])


@pytest.mark.parametrize("start", [b"", "/ééééé\n".encode() * 200])
def test_keys_that_differ_in_a_stray_byte_stay_distinct(start):
    keys = parse(start + b"".join(b"/a%c\n" % byte for byte in range(128, 256))).keys[-128:]
    assert len({key.encode() for key in keys}) == 128


@pytest.mark.parametrize("encoding", ["klingon", "hex", "ascii"])
def test_an_encoding_that_does_not_fit_is_refused(encoding):
    assert "--encoding" in refusal("/é\n", encoding=encoding)


def test_half_a_character_is_reported():
    assert "not utf-7 text" in refusal("+2AA-a", encoding="utf-7")
    assert "cut off" in refusal("a\nb\n".encode("utf-16")[:-1])


def test_a_character_or_line_end_may_span_two_blocks():
    filler = "x" * (BLOCK - 1)
    assert parse(f"{filler}é\n").keys == [f"{filler}é"]
    assert parse(f"0;{filler[2:]}\r\n1;b\r\n").keys == [filler[2:], "b"]


def test_only_cr_and_lf_end_a_line():
    assert parse("a\u2028b\x0cc\x85d\n").keys == ["a\u2028b\x0cc\x85d"]


def test_a_header_is_found_below_a_block_of_empty_lines():
    assert parse("\n" * 2 * BLOCK + "time,key\n1,a\n").keys == ["a"]


@pytest.mark.parametrize("before", [1, 5])
def test_the_line_limit_is_exact(before):
    start = "a\n" * before + "x" * MAX_LINE
    assert len(parse(start + "\n").keys[-1]) == MAX_LINE
    assert f"line {before + 1} is longer than the limit" in refusal(start + "x\n")


def test_an_endless_line_is_refused_without_reading_on():
    blocks = repeat(b"x" * BLOCK, 1000)
    with pytest.raises(InputError, match="line 1 is longer"):
        parse_trace(blocks, ReadOptions())
    assert sum(1 for _ in blocks) >= 980
