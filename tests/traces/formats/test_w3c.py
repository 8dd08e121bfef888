from tests.traces.helpers import NOON, columns, left_out, parse, refusal


def test_each_fields_line_names_the_columns_below_it():
    trace = parse(
        "#Version: 1.0\n"
        "#Fields: date time cs-method cs-uri-stem cs-uri-query sc-bytes\n"
        "2024-03-01 12:00:00 GET /a x=1 10\n"
        "2024-03-01 12:00:01 GET /cut\n"
        "#Fields: cs-uri-stem date time\n"
        "/b\t2024-03-01\t12:00:02\n"
    )
    assert columns(trace) == (["/a?x=1", "/b"], [NOON, NOON + 2], [10, None], None)
    assert left_out(trace) == {"not the columns that #Fields names": (1, 4)}


def test_rows_with_and_without_times_are_not_mixed():
    text = "#Fields: date time cs-uri\n2024-03-01 12:00:00 /a\n#Fields: cs-uri\n/b\n"
    assert "line 4" in refusal(text)
    assert parse(text, time_column="none").keys == ["/a", "/b"]
