import pytest

from dhproxy.errors import InputError
from dhproxy.traces.input.source import split
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.read import parse_trace

NOON = 1709294400
"""2024-03-01 12:00 UTC."""


def parse(data, **options):
    data = data.encode() if isinstance(data, str) else data
    return parse_trace(split(data), ReadOptions(**options))


def refusal(data, **options):
    with pytest.raises(InputError) as error:
        parse(data, **options)
    return str(error.value)


def columns(trace):
    return trace.keys, trace.times, trace.sizes, trace.delays


def left_out(trace):
    return {reason: (count.rows, count.first_line) for reason, count in trace.left_out.items()}


def noted(trace, words):
    return any(words in note for note in trace.notes)


def log_line(request="GET /a HTTP/1.1", second=0, rest=' 200 5 "-" "curl/8.5"'):
    return f'10.0.0.1 - - [01/Mar/2024:12:00:{second:02} +0000] "{request}"{rest}\n'
