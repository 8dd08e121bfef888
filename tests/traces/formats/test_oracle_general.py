import struct

from tests.traces.helpers import columns, parse, refusal

COUNT = 5000
DATA = b"".join(struct.pack("<IQIq", n, 2**64 - 1 - n, 512, -1) for n in range(COUNT))


def test_records_may_span_blocks():
    keys = [str(2**64 - 1 - n) for n in range(COUNT)]
    assert columns(parse(DATA)) == (keys, list(range(COUNT)), [512] * COUNT, None)


def test_half_a_record_at_the_end_is_reported_with_a_way_round():
    message = refusal(DATA[:-12])
    assert message.startswith("record 5,000 is cut off after 12 of its 24 bytes")
    assert message.endswith("--limit 4999")
    assert parse(DATA[:-12], limit=4999).requests == 4999
