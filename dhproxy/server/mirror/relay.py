"""A response that stands in for an origin's, with the same head and another way to its body."""

from dhproxy.server.body_reader import BodyReader
from dhproxy.server.upstream.base import UpstreamResponse


class Relay(UpstreamResponse):
    def __init__(self, source: UpstreamResponse) -> None:
        self.source = source
        self.origin, self.member, self.target = source.origin, source.member, source.target
        self.status, self.reason, self.length = source.status, source.reason, source.length
        self.fields, self.index = source.fields, source.index

    def tunnel(self, from_client: BodyReader) -> None:
        self.source.tunnel(from_client)

    def make_endless(self) -> None:
        self.source.make_endless()

    def close(self) -> None:
        self.source.close()
