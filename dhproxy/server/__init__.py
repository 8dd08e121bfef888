"""The running proxy: everything that touches a socket, a file or a clock.

A `Connection` parses requests and hands each to the `Proxy`, which asks `http/` what may be
done and acts on `cache/`. A `Fetcher` runs each flight against `Origins`.
A `Node` holds them all, and `service` runs it.
"""
