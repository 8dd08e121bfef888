"""Two origins that count their fetches: an instant one, and a slow one."""

import gzip
import json
import os
from base64 import b64encode
from collections.abc import Callable
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple

from yarl import URL

from loadgen.paths import STATS
from loadgen.processes import start_origin
from tests.bench.proxy.client import read_text
from tests.bench.proxy.daemons import run_nginx
from tests.bench.proxy.machine import MIB, scratch

_FILES = r"""
        location = /status { stub_status; }
        location ~ ^/images/(\d+)/ {
            root bodies;
            try_files /$1 =404;
            default_type TYPE;
            add_header Cache-Control "public, max-age=86400";
            add_header Vary "VARY";
            MORE
        }
"""
_AS_AN_APPLICATION = """
            etag off;
            add_header ETag '"$request_id"';
            add_header X-Request-Id $request_id;
            add_header Server-Timing "app;dur=$msec";
            add_header Content-Encoding gzip;
            add_header Strict-Transport-Security "max-age=31536000";
            add_header X-Content-Type-Options nosniff;
"""


class Origin(NamedTuple):
    port: int
    fetches: Callable[[], int]


@contextmanager
def instant_origin(*sizes, vary="", text=False, application=False):
    """nginx. It has every `client.PATH` whose size is one of `sizes`.

    As an `application`, it sends about that much gzip, with fields that change in each response.
    """
    with scratch() as folder:
        (folder / "bodies").mkdir()
        for size in sizes:
            with (folder / "bodies" / str(size)).open("wb") as body:
                noise = os.urandom(min(size, MIB))
                if application:
                    body.write(gzip.compress(b64encode(noise)))
                else:
                    body.write(b64encode(noise) if text else noise)
                    body.truncate(size)
        files = _FILES.replace("VARY", vary).replace("TYPE", "text/css" if text else "image/webp")
        files = files.replace("MORE", _AS_AN_APPLICATION * application)
        with run_nginx(folder, "open_file_cache max=100;", files) as (port, _):
            readings = count(1)

            def fetches():
                _, _, requests = read_text(port, "/status").splitlines()[2].split()
                return int(requests) - next(readings)

            yield Origin(port, fetches)


@contextmanager
def slow_origin(delay, size):
    """`loadgen origin`. It has every path."""
    with start_origin("--delay", delay, "--size", size) as server:
        port = URL(server.url).port
        yield Origin(port, lambda: json.loads(read_text(port, STATS))["fetches"])
