import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pytest
import zstandard

from tests.traces.helpers import parse, refusal

KEYS = [str(n * n) for n in range(30_000)]
TEXT = "".join(f"{key}\n" for key in KEYS).encode()
PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
}


@pytest.fixture(params=PACKERS)
def pack(request):
    return PACKERS[request.param]


def test_a_compressed_file_gives_the_same_records(pack):
    assert parse(pack(TEXT)).keys == KEYS


def test_every_frame_is_read_even_where_a_line_spans_two(pack):
    assert parse(pack(TEXT[:1001]) + pack(b"") + pack(TEXT[1001:]) + bytes(8)).keys == KEYS


def test_zstd_with_a_large_window_after_a_skippable_frame():
    settings = zstandard.ZstdCompressionParameters.from_level(1, window_log=30)
    packer = zstandard.ZstdCompressor(compression_params=settings).compressobj()
    data = packer.compress(TEXT) + packer.flush()
    assert zstandard.get_frame_parameters(data).window_size == 2**30
    assert parse(b"\x50\x2a\x4d\x18\x02\0\0\0hi" + data).keys == KEYS


@pytest.mark.parametrize("lost", [1, 4, 1000])
def test_a_cut_off_archive_is_reported(pack, lost):
    assert "cut off" in refusal(pack(TEXT)[:-lost])
    assert "cut off" in refusal(pack(b"a\n") + pack(TEXT)[:-lost])


def test_the_start_of_a_cut_off_archive_can_be_read(pack):
    assert parse(pack(b"a\nb\nc\n") + pack(TEXT)[:-1000], limit=2).keys == ["a", "b"]


def test_a_damaged_later_frame_is_reported(pack):
    second = bytearray(pack(b"a\nb\nc\nd\n"))
    second[len(second) // 2] ^= 0x55
    assert "damaged" in refusal(pack(TEXT) + second)


def test_text_after_the_last_frame_is_reported(pack):
    assert "damaged" in refusal(pack(TEXT) + b"rows appended without compression\n")


def test_layers_of_compression_have_a_limit():
    data = gzip.compress(bz2.compress(gzip.compress(b"a\n")))
    assert parse(data).keys == ["a"]
    assert "more than 3 times" in refusal(gzip.compress(data))


def test_archives_of_files_are_named_and_not_read_as_keys():
    zipped, tarred = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("trace.txt", "a\n")
    with tarfile.open(fileobj=tarred, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("trace.txt"))
    assert "zip archive" in refusal(zipped.getvalue())
    assert "tar archive" in refusal(tarred.getvalue())
