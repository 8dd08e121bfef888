import pytest

from tests.traces.helpers import NOON, left_out, noted, parse, refusal


def table(*times):
    return "time\tkey\n" + "".join(f"{time}\tk{n}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-03-01T12:00:00Z",
        "2024-03-01T13:30:00+01:30",
        "2024-03-01 12:00:00.000000000",
        "2024-03-01 12:00:00,000",
        "2024-03-01 12:00:00 UTC",
        "2024-03-01 07:00:00 EST",
        "2024/3/1 12:00",
        "01.03.2024 12:00:00",
        "01/Mar/2024:08:00:00 -0400",
        "1-Mar-24 12:00",
        "Fri, 01 Mar 2024 12:00:00 GMT",
        "Fri Mar  1 12:00:00 2024",
        "Fri Mar 01 2024 13:00:00 GMT+0100 (Central European Standard Time)",
        "March 1, 2024 12:00 PM",
        "2024年3月1日 12:00",
        "20240301120000",
    ],
)
def test_spellings_of_one_moment(spelling):
    assert parse(table(spelling)).times == [NOON]


def test_twelve_am_is_midnight():
    assert parse(table("Mar 1 2024 12:00:00.25 a.m.")).times == [NOON - 43_200 + 0.25]


def test_a_date_and_a_time_column_are_joined():
    assert parse("Date,Time,URL\n2024-03-01,12:00:00,/a\n").times == [NOON]


@pytest.mark.parametrize(
    "times", [("01/03/2024 12:00", "13/03/2024 12:00"), ("03/01/2024 12:00", "03/13/2024 12:00")]
)
def test_a_later_row_settles_whether_days_come_first(times):
    assert parse(table(*times)).times == [NOON, NOON + 12 * 86_400]


def test_doubtful_dates_ask_for_the_order():
    text = table("01/03/2024 12:00", "02/03/2024 12:00")
    assert "--date-order" in refusal(text)
    assert parse(text, date_order="dmy").times == [NOON, NOON + 86_400]
    assert parse(text, date_order="mdy").times[0] == NOON - 58 * 86_400


def test_one_doubtful_day_is_read_with_a_note_as_its_gaps_are_certain():
    trace = parse(table("01/03/2024 12:00", "01/03/2024 12:01"))
    assert trace.times == [NOON, NOON + 60]
    assert noted(trace, "--date-order")


def test_both_orders_in_one_file_are_refused():
    assert "--date-order" in refusal(table("13/03/2024 12:00", "03/14/2024 12:00"))


def test_dates_that_do_not_exist_are_left_out():
    trace = parse(table("2024-03-01 12:00", "2023-02-29 12:00", "2024-03-01 25:00"))
    assert left_out(trace) == {"no readable time": (2, 3)}
