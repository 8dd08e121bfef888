import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.purge import Purge, Scope
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.sharing import Audience
from dhproxy.server.snapshot import format

times = st.floats(0, 2**33)
allowances = st.none() | st.integers(0, 2**31)
latin = st.binary(max_size=20).map(lambda raw: raw.decode("latin-1"))
terms = st.builds(
    CacheMeta,
    st.sampled_from(Audience),
    times,
    times,
    st.booleans(),
    allowances,
    allowances,
    st.booleans(),
    st.lists(st.binary(max_size=8), max_size=2).map(tuple),
    st.frozensets(st.text(max_size=8), max_size=2),
)


@st.composite
def entries(draw):
    url = f"/{draw(latin)}"
    key = url + draw(st.sampled_from(["", " 0123abcd"]))
    parts = (latin, st.integers(200, 599), st.binary(), st.binary(), terms, times)
    return Entry(url, key, *map(draw, parts))


purges = st.builds(Purge, st.sampled_from(Scope), latin, st.none() | st.frozensets(latin))
ENTRY = Entry("/a", "/a", "origin", 200, b"head", b"body", CacheMeta(Audience.ANYONE), 0.2)
PURGE = Purge(Scope.URL, "/a")


def written(*records):
    data = b"".join(piece for parts in records for piece in format.record(parts))
    return format.header(format.HEADER_BYTES + len(data)) + data


def read(data):
    items = format.Reader(io.BytesIO(data), len(data))
    return [item for item in items if not isinstance(item, format.Routes)]


@given(st.lists(entries(), max_size=4), purges)
def test_what_is_written_reads_back(saved, purge):
    assert read(written(format.of_entries(saved), format.of_purge(purge))) == [*saved, purge]


def test_every_cut_and_every_flipped_bit_is_noticed():
    whole = written(format.of_entries([ENTRY]), format.of_purge(PURGE))
    for at in range(len(whole)):
        flips = [bytes([whole[at] ^ 1 << bit]) for bit in range(8)]
        for data in [whole[:at], *(whole[:at] + flip + whole[at + 1 :] for flip in flips)]:
            with pytest.raises(format.UnusableError):
                read(data)


def test_a_purge_counts_before_the_header_does():
    data = written(format.of_entries([ENTRY])) + b"".join(format.record(format.of_purge(PURGE)))
    assert read(data) == [ENTRY, PURGE]
    assert read(data[:-1]) == [ENTRY]


def test_no_cut_or_flipped_bit_loses_the_purge_that_has_a_spare():
    entries = b"".join(format.record(format.of_entries([ENTRY])))
    purge = b"".join(format.record(format.of_purge(PURGE)))
    flushed = format.SECTOR_BYTES + len(entries)
    whole = format.first_sector(flushed, purge) + entries + purge
    for at in range(len(whole)):
        for data in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            if at >= flushed:
                assert read(data) == [ENTRY, PURGE]
            else:
                with pytest.raises(format.UnusableError):
                    read(data)


@pytest.mark.parametrize("table", [b"{", b"[]", b"3", b'{"entries": [[1]]}', b"[" * 100_000])
def test_a_sound_record_that_makes_no_sense_is_damage(table):
    with pytest.raises(format.UnusableError, match="cannot be decoded"):
        read(written([table]))
