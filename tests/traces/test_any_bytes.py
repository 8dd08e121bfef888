"""Any bytes give records or a clear error."""

import gzip
import math
import struct

from hypothesis import given, settings
from hypothesis import strategies as st

from dhproxy.errors import InputError
from dhproxy.traces.formats.recording import HEADER
from dhproxy.traces.formats.registry import FORMATS
from dhproxy.traces.input.source import split
from dhproxy.traces.merge import columns_in
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.read import parse_trace
from dhproxy.traces.summary import summarize
from tests.traces.formats.test_more_products import SAMPLES
from tests.traces.formats.test_products import CACHES, LINES
from tests.traces.helpers import log_line
from tests.traces.input.test_wrappers import WRAPPERS

TEXTS = [
    "a\nb\n",
    "0;a\n\n2;b\n",
    'time,key,size,delay\n1.5,"a,b",10,0.1\n0.5,c,20,0.2\n',
    "Date;Time;URL;Bytes\n13/03/2024;12:00:00,5 PM;/a;1.200\n",
    "1,GET,/a\n2,GET,/b\n",
    "0,42,512,R,0.25\n1,42,1024,w,0.5\n",
    "5 1709294400.5 http://w/a -\n6 1709294400.7 http://w/b save\n",
    "3\t2024-03-01T12:00:09Z\t1.5\t2.5\tab\n",
    "#Fields: date time cs-uri-stem sc-bytes\n2024-03-01 12:00:00 /a 5\n",
    log_line() + log_line("GET /a b", rest=" 200 - urt=0.2"),
    '{"time": 1, "request": {"uri": "/a"}, "size": 5}\n' * 2,
    '{"requests": [{"time": "2024-03-01", "key": "a"}, "b"]}',
    '{"log": {"entries": [{"startedDateTime": "2024-03-01", "request": {"url": "/a"}}]}}',
    HEADER + '{"time":1.5,"key":"/a","size":1,"fetch_seconds":0.1}\n',
    *CACHES.values(),
    *(sample.values[1] for sample in SAMPLES),
    *(line + "\n" for _, line in LINES),
    *(wrap(log_line().strip()) for wrap in WRAPPERS),
    'Mar  1 12:00:00 web app: "GET /a HTTP/1.1" 200 5\n',
    "key,op,size,op_count,key_size\na,GET,7,2,9\n",
    "1500 REST.GET.OBJECT ab 70 0 9\n",
    "0 17 70\n2 18 80\n",
]
SEEDS = [
    *(text.encode() for text in TEXTS),
    TEXTS[2].encode("utf-16"),
    gzip.compress(TEXTS[2].encode(), mtime=0),
    struct.pack("<IQIq", 1, 2, 3, -1) * 2,
]
PIECES = st.binary(max_size=3) | st.sampled_from(
    [
        *(mark.encode() for mark in "\n\r\t\0 \",;|:.-/\\[]{}#'²٣\ufeff"),
        *b"nan inf 1e999 1e-320 null key time Total 0000 \\ud800 \xff\xfe".split(),
        b"9" * 30,
        b"9" * 5000,
    ]
)
OPTIONS = st.just({}) | st.fixed_dictionaries(
    {},
    optional={
        "format": st.sampled_from([format.name for format in FORMATS]),
        "limit": st.integers(1, 3),
        "top_pages": st.integers(1, 2),
        "key_column": st.sampled_from(["1", "2", "key"]),
        "time_column": st.sampled_from(["1", "none"]),
        "time_unit": st.sampled_from(["ms", "days"]),
        "log_format": st.sampled_from(["$uri", '%h %l %u %t "%r"', "$msec,$uri$args,$status"]),
        "decimal_mark": st.just("comma"),
        "encoding": st.sampled_from(["utf-7", "shift_jis", "utf-16", "unicode_escape"]),
    },
)


@st.composite
def damaged_files(draw):
    data = draw(st.sampled_from(SEEDS))
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(data)))
        data = data[:at] + draw(PIECES) + data[at + draw(st.sampled_from([0, 1, 5, 50])) :]
    return data


FILES = damaged_files() | st.binary() | st.lists(PIECES).map(b"".join)


def outcome(chunks, options):
    try:
        return parse_trace(chunks, ReadOptions(**options))
    except InputError as error:
        return str(error)


def check(data, options):
    trace = outcome([data], options)
    if isinstance(trace, str):
        assert "; " in trace, "an error says what is wrong, and then what to do"
        assert "\n" not in trace
        return
    assert 1 <= trace.requests <= options.get("limit", math.inf)
    assert all(key is None or key.encode() for key in trace.keys)
    assert {len(column) for column in columns_in(trace).values()} == {len(trace.keys)}
    times = trace.times or []
    assert times == sorted(filter(math.isfinite, times))
    amounts = [*(trace.sizes or ()), *(trace.delays or ())]
    assert all(amount is None or 0 <= amount < math.inf for amount in amounts)
    assert math.isfinite(summarize(trace, 1).requests_per_second or 0)


@settings(max_examples=1000)
@given(FILES, OPTIONS)
def test_any_bytes_give_sound_records_or_one_line_of_advice(data, options):
    check(data, options)


@settings(max_examples=300)
@given(st.sampled_from(SEEDS), st.integers(1, 40))
def test_the_result_does_not_depend_on_how_the_bytes_arrive(data, size):
    assert outcome(split(data, size), {}) == outcome([data], {})
