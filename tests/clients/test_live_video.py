"""ffmpeg plays a live HLS stream, with the playlist and the segments on their own lifetimes."""

import asyncio
from collections import Counter

from tests.clients.machine import run
from tests.server.rig import running, until

SEGMENTS, WINDOW, RATE = 7, 4, 10
ROUTES = """
[[route]]
path = "*.m3u8"
force_ttl = "500ms"

[[route]]
path = "*.ts"
force_ttl = "1h"
"""


async def test_two_players_see_every_frame(repository, program, tmp_path):
    ffmpeg = program("ffmpeg"), "-nostdin", "-v", "error"
    source = "-f", "lavfi", "-i", f"testsrc=duration={SEGMENTS}:size=160x90:rate={RATE}"
    cutting = "-c:v", "mpeg2video", "-g", str(RATE), "-hls_time", "1", "-hls_list_size", "0"
    run(*ffmpeg, *source, *cutting, "live.m3u8", cwd=tmp_path)

    def go_on_air(count):
        first = max(count - WINDOW, 0)
        lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
        for name in (f"live{number}.ts" for number in range(first, count)):
            repository.publish(f"/{name}", (tmp_path / name).read_bytes())
            lines += "#EXTINF:1,", name
        lines += ["#EXT-X-ENDLIST"] * (count == SEGMENTS)
        repository.publish("/live.m3u8", "\n".join([*lines, ""]).encode())

    def frames(url):
        listing = run(*ffmpeg, "-i", url, "-f", "framecrc", "-", cwd=tmp_path)
        return [line.split()[-1] for line in listing.splitlines() if line[0] != "#"]

    (config := tmp_path / "video.toml").write_text(ROUTES)
    go_on_air(2)
    log = tmp_path / "access.log"
    async with running(config_file=config, origin=repository.url, access_log=log) as proxy:
        url = f"{proxy.url}/live.m3u8"
        playing = asyncio.gather(*(asyncio.to_thread(frames, url) for _ in range(2)))
        # The stream goes on only once both players have taken the last segment.
        for count in range(2, SEGMENTS):
            await until(
                lambda n=count: log.read_text().count(".ts ") >= 2 * n or playing.done(), 30
            )
            go_on_air(count + 1)
        assert await playing == [frames("live.m3u8")] * 2
    assert len(frames("live.m3u8")) == SEGMENTS * RATE
    fetches = Counter(path for path, _ in repository.log)
    assert fetches.pop("/live.m3u8") >= SEGMENTS - 1
    assert [*fetches.values()] == [1] * SEGMENTS
