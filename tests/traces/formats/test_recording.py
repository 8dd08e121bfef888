from pathlib import Path

from tests.traces.helpers import NOON, columns, noted, parse, refusal

VERSION_1 = Path(__file__).with_name("recording-v1.jsonl").read_text()


def test_version_1_opens():
    trace = parse(VERSION_1)
    assert (trace.format, trace.notes) == ("recording", [])
    assert columns(trace) == (["/a", "/café"], [NOON + 0.25, NOON + 0.5], [10, None], [0.2, None])


def test_a_recording_cut_anywhere_in_a_row_opens_with_a_note():
    for end in range(VERSION_1.rindex("{") + 1, len(VERSION_1) - 1):
        for padding in ("", "\0" * 100):
            trace = parse(VERSION_1[:end] + padding)
            assert trace.keys == ["/a"]
            assert noted(trace, "(line 3): cut off")


def test_joined_recordings_are_one_trace():
    assert parse(VERSION_1 * 2, strict=True).requests == 4


def test_a_later_version_is_refused():
    later = VERSION_1.replace('"version": 1', '"version": 2')
    assert "upgrade dhproxy" in refusal(later)
    assert "upgrade dhproxy" in refusal(VERSION_1 + later)
