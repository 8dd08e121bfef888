"""The caches under test. Each runs on the server's core, and writes no access log."""

import json
import os
import subprocess
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import trustme
from prometheus_client.parser import text_string_to_metric_families
from yarl import URL

from loadgen.processes import start_proxy
from tests.bench.proxy.client import read_text
from tests.bench.proxy.daemons import free_port, run_nginx, run_varnish
from tests.bench.proxy.machine import MIB, on_server_core, program, scratch

_NGINX_HTTP = """
    proxy_cache_path cache keys_zone=cache:{zone} inactive=1d use_temp_path=off;
    open_file_cache {open_files};
    tcp_nopush {nopush};
    upstream origin {{
        server 127.0.0.1:{port};
        keepalive 256;
        keepalive_requests 1000000000;
    }}
"""
_NGINX_SERVER = """
        location / {
            proxy_pass http://origin;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_cache cache;
            proxy_cache_lock on;
        }
"""
_NGINX_TLS = """
        listen 127.0.0.1:{port} ssl http2;
        ssl_certificate {pem};
        ssl_certificate_key {pem};
        ssl_protocols TLSv1.3;
"""
# One pool for one core. By default an object moves up the LRU list only every two seconds.
_VARNISH = ("-p", "thread_pools=1", "-p", "thread_pool_min=200", "-p", "lru_interval=0")


@dataclass(frozen=True)
class Cache:
    name: str
    port: int
    pid: int
    objects: Callable[[], int]
    """How many it holds now."""
    counter: Callable[[str], float] | None = None
    """Reads a counter by the cache's own name for it."""
    fields: dict[str, str] | None = None
    """What wrk sends it besides a browser's usual ones. A %d stands for the visitor."""
    scheme: str = "http"
    query: str = ""
    """What wrk adds to each path. It may have a %d too."""
    admin: str = ""

    @property
    def url(self):
        return f"{self.scheme}://127.0.0.1:{self.port}"


@contextmanager
def dhproxy(origin, *flags, name="dhproxy"):
    with ExitStack() as stack:
        with on_server_core():
            server = stack.enter_context(start_proxy(f"http://127.0.0.1:{origin.port}", *flags))

        def counter(metric):
            families = text_string_to_metric_families(read_text(URL(server.admin).port, "/metrics"))
            return sum(s.value for family in families for s in family.samples if s.name == metric)

        def objects():
            return int(counter("dhproxy_cache_entries"))

        port, admin = URL(server.url).port, server.admin.removeprefix("http://")
        yield Cache(name, port, server.process.pid, objects, counter, admin=admin)


@contextmanager
def nginx(origin, zone="1280k", open_files="max=2000", nopush="on", directives=""):
    """The zone of keys bounds its room. At 128 bytes a key, the default is dhproxy's 10,000.

    `nopush` sends a short reply in one packet, but stalls a long one on loopback.
    """
    http = _NGINX_HTTP.format(port=origin.port, zone=zone, open_files=open_files, nopush=nopush)
    with scratch() as folder, ExitStack() as stack:
        with on_server_core():
            port, pid = stack.enter_context(run_nginx(folder, http, directives + _NGINX_SERVER))

        def objects():
            # A file that is still being written has a suffix.
            return sum("." not in name for name in os.listdir(folder / "cache"))

        yield Cache("nginx", port, pid, objects)


@contextmanager
def both_with_tls(origin, *flags, directives="", **tuning):
    """dhproxy with `flags`, and nginx. Both offer HTTP/2, and use TLS 1.3 with the same key."""
    with scratch() as folder:
        pem, port = folder / "proxy.pem", free_port()
        trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        directives += _NGINX_TLS.format(port=port, pem=pem)
        with (
            dhproxy(origin, *flags, "--tls-cert", pem) as proxy,
            nginx(origin, directives=directives, **tuning) as peer,
        ):
            yield replace(proxy, scheme="https"), replace(peer, scheme="https", port=port)


@contextmanager
def varnish(origin, room=256 * MIB, flags=()):
    # It loads its compiled rules from this folder.
    with scratch(executable=True) as folder, ExitStack() as stack:
        with on_server_core():
            flags = (*_VARNISH, "-s", f"malloc,{room}", *flags)
            port, pid = stack.enter_context(run_varnish(folder, origin.port, *flags))

        def counter(field):
            command = [program("varnishstat"), "-n", folder / "state", "-j", "-I", field]
            output = subprocess.run(command, capture_output=True, check=True).stdout
            return json.loads(output)["counters"][field]["value"]

        yield Cache("Varnish", port, pid, lambda: counter("MAIN.n_object"), counter)
