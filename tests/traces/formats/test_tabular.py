import pytest

from dhproxy.traces.input.source import BLOCK
from tests.traces.helpers import columns, left_out, noted, parse, refusal

CLEAN = (["/a", "/b"], [0.5, 1.5], [10, 20], None)


@pytest.mark.parametrize(
    "text",
    [
        "time,key,size\n0.5,/a,10\n1.5,/b,20\n",
        "timestamp\turl\tbytes\n0.5\t/a\t10\n1.5\t/b\t20\n",
        "ts|obj_id|obj_size\n0.5|/a|10\n1.5|/b|20\n",
        "time  key  size\n0.5   /a   10\n1.5   /b   20\n",
        " Time Stamp , URL , Size (bytes) \n0.5 , /a , 10\n1.5 , /b , 20\n",
        '"size","note","key","time"\n"10","x, y","/a","0.5"\n"20","","/b","1.5"\n',
        'time,note,key,size\n0.5,"two\nlines",/a,10\n1.5,,/b,20\n',
        "time,key,size,,\n\n0.5,/a,10,,\n,,,,\n1.5,/b,20,,\n\n",
        "Traffic by URL, March\nExported,2024-03-01\n\ntime,key,size\n0.5,/a,10\n1.5,/b,20\n",
        "sep=;\ntime;key;size\n0,5;/a;10\n1,5;/b;20\n",
        "# time,key,size\n0.5,/a,10\n1.5,/b,20\n",
        "time,key,size\n0.5,/a,10\n\ufefftime,key,size\n1.5,/b,20\n",
        "time,key,size\n0.5,/a,10\n1.5,/b,20\nTotal,2,30\n",
        ",time,key,size\n0,0.5,/a,10\n1,1.5,/b,20\n",
    ],
)
def test_layouts_of_one_table(text):
    assert columns(parse(text)) == CLEAN


def test_columns_can_be_named_or_numbered():
    text = "when,what,weight\n0.5,/a,10\n1.5,/b,20\n"
    assert "'when', 'what', 'weight' with --key-column" in refusal(text)
    assert columns(parse(text, key_column="WHAT", time_column="when", size_column="3")) == CLEAN
    assert "--key-column who matches no column" in refusal(text, key_column="who")


def test_a_column_can_be_turned_off():
    trace = parse("time,key,size\n2,a,1\n1,b,1\n", time_column="none", size_column="none")
    assert columns(trace) == (["a", "b"], None, None, None)


def test_a_choice_between_key_columns_is_stated():
    trace = parse("id,url\n1,/a\n2,/a\n")
    assert trace.keys == ["/a", "/a"]
    assert noted(trace, "from column 'url', not 'id'; --key-column")


def test_without_a_header_plain_roles_are_guessed_and_stated():
    trace = parse("0.5,GET,/a,10\n1,POST,/c,5\n1.5,GET,/b,20\n", size_column="4")
    assert columns(trace) == CLEAN
    assert noted(trace, "column 3 was read as the key")


def test_without_a_header_a_doubtful_key_is_asked_for():
    text = "1,17,512\n2,18,512\n"
    assert "--key-column N" in refusal(text)
    assert columns(parse(text, key_column="2"))[:2] == (["17", "18"], [1, 2])


def test_a_lone_header_is_not_a_key_unless_told():
    assert parse("url\n/a\n").keys == ["/a"]
    assert parse("url\n/a\n", format="keys").keys == ["url", "/a"]


def test_ids_that_a_spreadsheet_has_rounded_get_a_note():
    assert noted(parse("time,key\n1.5,-1.23457E+17\n"), "export the column as text")


def test_quotes_keep_delimiters_and_spaces():
    trace = parse('time,key\n1,"a,b"\n2,"say ""x"""\n3," c "\n')
    assert trace.keys == ["a,b", 'say "x"', " c "]


def test_an_unclosed_quote_swallows_no_rows():
    assert parse('time,key\n1,"a\n2,b\n3,c\n').keys == ['"a', "b", "c"]


def test_a_quoted_line_end_may_span_two_blocks():
    padding = "x" * (BLOCK - len('key,size\n,1\n"b\n'))
    assert parse(f'key,size\n{padding},1\n"b\nc",2\nd,3\n').keys == [padding, "b\nc", "d"]


def test_a_short_row_is_used_and_a_long_one_is_not():
    trace = parse("time,key,size\n1,a\n2,b,c,5\n3,d,5\n")
    assert (trace.keys, trace.sizes) == (["a", "d"], [None, 5])
    assert left_out(trace) == {"too many columns": (1, 3)}


@pytest.mark.parametrize(
    ("names", "cells"),
    [("hashed_host_path_query", "-17"), ("hashed_path_query\timage_type", "-17\tjpeg")],
)
def test_wikimedia_text_and_upload_traces(names, cells):
    trace = parse(
        f"relative_unix\t{names}\tresponse_size\ttime_firstbyte\r\n9\t{cells}\t40\t1.5E-4\r\n"
    )
    assert (trace.format, trace.notes) == ("wikimedia", [])
    assert columns(trace) == (["-17"], [9], [40], [0.00015])
