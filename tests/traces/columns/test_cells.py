import pytest

from tests.traces.helpers import NOON, columns, left_out, noted, parse, refusal


@pytest.mark.parametrize(
    ("zeros", "unit"), [("000", "milli"), ("000000", "micro"), ("000000000", "nano")]
)
def test_the_size_of_a_unix_time_gives_its_unit(zeros, unit):
    trace = parse(f"time,key\n{NOON}{zeros},a\n")
    assert trace.times == [NOON]
    assert noted(trace, f"read as {unit}seconds; --time-unit")


def test_small_whole_times_are_seconds_unless_a_unit_is_stated():
    assert noted(parse("time,key\n500,a\n"), "read as seconds; --time-unit")
    for trace in (
        parse("time,key\n500,a\n", time_unit="ms"),
        parse("Time (ms),key\n500,a\n"),
        parse("time_ms,key\n500000,a\n", time_unit="us"),
    ):
        assert (trace.times, trace.notes) == ([0.5], [])


@pytest.mark.parametrize(
    "text",
    [
        "time;key;size\n1234,5;a;1200\n",
        "time;key;size\n1.234,5;a;1.200\n",
        "time;key;size\n1\xa0234,5;a;1\u202f200\n",
        "time;key;size\n1'234.5;a;1'200\n",
        'time,key,size\n"1,234.5",a,"1,200"\n',
        "time\tkey\tsize\n1234,5\ta\t1200,0\n",
        "time,key,size\n1.2345E+03,a,1.2e3\n",
        "time,key,size\n\uff11234\uff0e5,a,1200.0\n",
        "time,key,size\n1234.5,a,1.2 kB\n",
    ],
)
def test_numbers_as_spreadsheets_spell_them(text):
    assert columns(parse(text)) == (["a"], [1234.5], [1200], None)


def test_a_comma_that_may_group_thousands_asks_for_the_mark():
    text = "time\tkey\n1,234\ta\n"
    assert "--decimal-mark" in refusal(text)
    assert parse(text, decimal_mark="comma").times == [1.234]
    assert parse(text, decimal_mark="point").times == [1234]


@pytest.mark.parametrize("cell", ["NaN", "inf", "1e999", "n/a", "#DIV/0!", "9" * 5000], ids=len)
def test_a_bad_time_loses_its_row_and_a_bad_size_does_not(cell):
    trace = parse(f"time,key,size,delay\n1,a,5,2\n{cell},b,5,2\n3,c,{cell},{cell}\n")
    assert columns(trace) == (["a", "c"], [1, 3], [5, None], [2, None])
    assert left_out(trace) == {"no readable time": (1, 3)}
    assert noted(trace, "kept 1 row (line 4) whose size is not readable")


def test_times_are_numbers_even_if_most_cells_are_neither_numbers_nor_dates():
    assert parse("time,key\n" + "n/a,a\n" * 3 + "1.5,b\n").times == [1.5]


def test_a_dash_or_minus_one_is_an_unknown_value():
    trace = parse("key,size,delay\na,-,-1\nb,-1,-\nc,0,0\n")
    assert (trace.sizes, trace.delays, trace.notes) == ([None, None, 0], [None, None, 0], [])


@pytest.mark.parametrize(
    ("name", "cell"), [("delay", "0.25"), ("latency_ms", "250"), ("delay", "250ms")]
)
def test_fetch_times_become_seconds(name, cell):
    assert parse(f"key,{name}\na,{cell}\n").delays == [0.25]


@pytest.mark.parametrize(
    ("name", "cell", "unit"),
    [
        ("latency", "0.25", "seconds"),
        ("latency", "250", "milliseconds"),
        ("duration", "250.0001", "milliseconds"),
        ("response_time", "250000", "microseconds"),
        ("elapsed", "250000000", "nanoseconds"),
        ("upstream_time", "250", "milliseconds"),
    ],
)
def test_a_duration_without_a_unit_gets_one_from_its_values_with_a_note(name, cell, unit):
    trace = parse(f"key,{name}\na,{cell}\n")
    assert trace.delays == [pytest.approx(0.25, abs=1e-6)]
    assert noted(trace, f"read as {unit}; see --fetch-unit")
    assert parse(f"key,{name}\na,{cell}\n", fetch_unit="s").delays == [float(cell)]


def test_a_few_whole_seconds_of_delay_stay_seconds():
    assert parse("key,delay\na,2\nb,20\n").delays == [2, 20]


def test_a_clients_wait_is_a_fetch_time_only_with_a_note_and_never_behind_a_cache():
    assert noted(parse("key,duration_ms\na,250\n"), "from column 'duration_ms'; --fetch-column")
    assert parse("key,duration_ms,outcome\na,0.1,hit\n").delays is None


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("path,query\n/a,x=1\n/a,-\n", ["/a?x=1", "/a"]),
        ("volume,lba\n0,5\n1,5\n", ["0:5", "1:5"]),
        ("request,size\nGET /a b HTTP/1.1,1\nPOST /c HTTP/1.1,1\n", ["/a b"]),
        ("method,url\nget,/a\nPUT,/b\nHEAD,/c\n", ["/a", "/c"]),
    ],
)
def test_other_columns_complete_or_rule_out_a_key(text, keys):
    assert parse(text).keys == keys


def test_a_spreadsheets_day_numbers_are_dates():
    assert parse("time,key\n45352.5,a\n45352.5000115741,b\n").times == [NOON, NOON + 1]
    assert parse("date,time,key\n45352,0.5,a\n45352,0.5000115741,b\n").times == [NOON, NOON + 1]


@pytest.mark.parametrize("cell", ["45352.5", "45352.123", "45352.123457", "45352.12345678123"])
def test_seconds_that_could_be_day_numbers_stay_seconds_with_a_note(cell):
    trace = parse(f"time,key\n{cell},a\n")
    assert trace.times == [float(cell)]
    assert noted(trace, "--time-unit days")


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        ("key,latency\na,250\n", "--fetch-unit", {"fetch_unit": "ms"}),
        ("key,took\na,250\n", "--fetch-column", {"fetch_column": "took", "fetch_unit": "ms"}),
    ],
)
def test_a_likely_column_that_is_not_read_is_noted_with_the_flag_that_reads_it(text, flag, options):
    assert noted(parse(text), flag)
    assert parse(text, **options).delays == [0.25]


def test_a_key_column_that_an_error_asked_for_gets_its_query_and_host():
    text = "vhost,where,query\na,/x,q=1\nb,/x,-\n"
    assert "--key-column" in refusal(text)
    assert parse(text, key_column="where").keys == ["http://a/x?q=1", "http://b/x"]


def test_statuses_as_spreadsheets_spell_them():
    trace = parse("key,status\na,2.00E+02\nb,3.04e2\nc,\uff1404\nd,5E+02\n")
    assert trace.statuses == [200, 304, 404, 500]
