"""Digests of what a run sent and got. The order in which records arrive makes no difference."""

from collections import Counter
from collections.abc import Iterable
from hashlib import blake2b

from loadgen.records import Record
from loadgen.report.summary import kind_of_answer


class Digests:
    def __init__(self) -> None:
        self._sums_by_status = Counter[int | None]()
        """None stands for the warm-up, whose answers do not count."""

    def add(self, records: Iterable[Record], warmup_seconds: float) -> None:
        for record in records:
            # Workers may round a time to either microsecond, so only its millisecond counts.
            request = _hash(f"{record.at * 1000 + 0.1234:.0f} {record.key}")
            self._sums_by_status[record.status if record.at >= warmup_seconds else None] += request

    @property
    def requests(self) -> str:
        return f"{self._sums_by_status.total() % 2**64:016x}"

    @property
    def answers(self) -> str:
        """Of which requests got which kind of answer."""
        sums = Counter[str]()
        for status, total in self._sums_by_status.items():
            if status is not None:
                sums[kind_of_answer(status)] += total
        return f"{_hash(str(sorted(sums.items()))):016x}"


def _hash(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest())
