"""A mutation is found however it is written, and a query is not taken for one."""

import json
import sys
from hashlib import sha256
from urllib.parse import quote_plus

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dhproxy.http.graphql import MOST_PIECES, may_write

JSON, GRAPHQL, FORM = "application/json", "application/graphql", "application/x-www-form-urlencoded"
WRITES = [
    "mutation{a}",
    "subscription S($a: Int = 1) @live { a }",
    "\ufeff,,\t mutation\n{a}",
    "query A { a } mutation B { b }",
    "fragment F on T { a }mutation{...F}",
    "# query\nmutation { a }",
    "# query\rmutation { a }",
    "{a} # query\u2028mutation { a }",
    'query A { a(b: "#") } mutation B { b }',
    'query A { a(b: "{") } mutation B { b }',
    'query A { a(b: "\\\\") } mutation B { b(c: "") }',
    'query A { a(b: """ \\""" { """) } mutation B { b }',
    "query A { a # {\n } mutation B { b }",
    "MUTATION { a }",
    "\\u006dutation { a }",
]
READS = [
    "{a}",
    "query { viewer { subscription { plan } mutation } }",
    "query mutations($subscription: ID) { a(mutation: $subscription) }",
    '{ search(text: "} mutation { a }") }',
    '{ search(text: "\\"} mutation { a }") }',
    '{ search(text: """\n} mutation { a }""") }',
    "# mutation { a }\nquery { a }",
]


def escaped(text):
    return '"' + "".join(f"\\u{ord(character):04X}" for character in text) + '"'


EXACT = {
    "json": lambda text: ("", JSON, json.dumps({"query": text, "variables": {}})),
    "escapes": lambda text: ("", JSON, f"{{{escaped('query')}: {escaped(text)}}}"),
    "first key": lambda text: ("", JSON, f'{{"query": {json.dumps(text)}, "query": "{{a}}"}}'),
    "last key": lambda text: ("", JSON, f'{{"query": "{{a}}", "query": {json.dumps(text)}}}'),
    "batch": lambda text: ("", JSON, json.dumps([{"query": "{a}"}, [{"query": text}]])),
    "lines": lambda text: ("", JSON, '{"query": "{a}"}\n' + json.dumps({"query": text})),
    "mark": lambda text: ("", JSON, "\ufeff" + json.dumps({"query": text})),
    "plain": lambda text: ("", "text/plain", json.dumps({"query": text})),
    "json as a form": lambda text: ("", FORM, json.dumps({"query": text})),
    "graphql": lambda text: ("", GRAPHQL, text),
    "form": lambda text: ("", FORM, f"query=%7Ba%7D&%71uery={quote_plus(text)}"),
    "semicolon": lambda text: ("", FORM, f"a=1;query={quote_plus(text)}"),
    "url": lambda text: (f"?query={quote_plus(text)}", JSON, '{"variables": {}}'),
    "url alone": lambda text: (f"?query={quote_plus(text)}", "", ""),
}
ROUGH = {
    "capital": lambda text: ("", JSON, json.dumps({"Query": text})),
    "nested": lambda text: ("", FORM, "operations=" + quote_plus(f'{{"query": {escaped(text)}}}')),
    "comment": lambda text: ("", JSON, f'/**/{{"query": {escaped(text)},}}'),
    "bare key": lambda text: ("", GRAPHQL, f"{{query: {escaped(text)}}}"),
    "untyped": lambda text: ("", "", text),
    "untyped form": lambda text: ("", "", "query=" + "".join(f"%{b:02x}" for b in text.encode())),
    "form in json": lambda text: ("", FORM, f'{{"a": "&query={quote_plus(text)}&"}}'),
    "utf-16": lambda text: ("", JSON, json.dumps({"query": text}).encode("utf-16")),
    "utf-32": lambda text: ("", JSON, json.dumps({"query": text}).encode("utf-32-be")),
}


def judged(query, media_type, body, path="/api"):
    return may_write(path + query, media_type, body if isinstance(body, bytes) else body.encode())


@pytest.mark.parametrize("encoding", EXACT | ROUGH)
def test_a_write_is_found_in_any_encoding(encoding):
    assert [text for text in WRITES if not judged(*(EXACT | ROUGH)[encoding](text))] == []


@pytest.mark.parametrize("encoding", EXACT)
@pytest.mark.parametrize("path", ["/api", "/graphql"])
def test_a_query_that_only_mentions_one_is_no_write(encoding, path):
    assert [text for text in READS if judged(*EXACT[encoding](text), path)] == []


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(READS), max_size=3),
    st.sampled_from(WRITES),
    st.lists(st.sampled_from(READS) | st.text('"\\#{}()\n a', max_size=6), max_size=3),
    st.sampled_from(sorted(EXACT)),
)
def test_nothing_around_a_write_hides_it(before, write, after, encoding):
    assert judged(*EXACT[encoding]("\n".join([*before, write, *after])))


def persisted(text):
    return {"persistedQuery": {"version": 1, "sha256Hash": sha256(text.encode()).hexdigest()}}


@pytest.mark.parametrize(
    "operation",
    [
        {"extensions": persisted("{a}")},
        {"extensions": json.dumps(persisted("{a}"))},
        {"query": "", "extensions": persisted("{a}")},
        {"query": "{a}", "extensions": persisted("mutation{a}")},
        {"query": "{a}", "id": "7"},
        {"query": "{a}", "documentId": "7"},
        {"doc_id": "7"},
        {"id": "7", "variables": {}},
        {"operationName": "Buy"},
    ],
)
def test_a_stored_document_may_be_a_write(operation):
    assert judged("", JSON, json.dumps(operation))
    assert judged("", JSON, json.dumps([{"query": "{a}"}, operation]))
    pairs = {n: v if isinstance(v, str) else json.dumps(v) for n, v in operation.items()}
    form = "&".join(f"{name}={quote_plus(value)}" for name, value in pairs.items())
    assert judged("", FORM, form) and judged(f"?{form}", "", "")


def test_a_persisted_query_with_its_own_text_is_that_text():
    assert not judged("", JSON, json.dumps({"query": "{a}", "extensions": persisted("{a}")}))


@pytest.mark.parametrize(
    "body",
    [b'{"id": 7}', b'{"query": "gene mutation"}', b"q=subscription", b"\xff\0\x08", b"", b"[1]"],
)
def test_another_kind_of_request_is_in_doubt_only_at_a_graphql_path(body):
    for media_type in JSON, FORM, "":
        assert not judged("", media_type, body)
        assert judged("", media_type, body, "/v1/GraphQL")


def test_a_variable_is_only_data():
    assert not judged("", JSON, json.dumps({"query": "{a}", "variables": {"a": "mutation{a}"}}))


@pytest.mark.parametrize(
    "piece", ["1 ", "a ", "()", "#\n", "\\x41", "%", "%41", "a\xe9", "1,", "&a=%7B"]
)
@pytest.mark.parametrize("count", [MOST_PIECES // 4, 60_000])
@pytest.mark.parametrize("in_json", [False, True])
def test_no_body_takes_many_steps_to_read(piece, count, in_json):
    text = piece * count
    text = f"[{text}1]" if piece == "1," else f"{text}{{mutation {text}}}"
    body, calls = (json.dumps({"query": text}, ensure_ascii=False) if in_json else text), []
    sys.setprofile(lambda *_: calls.append(None))
    try:
        may_write("/", JSON if in_json else FORM, body.encode())
    finally:
        sys.setprofile(None)
    assert len(calls) < 20 * MOST_PIECES


@pytest.mark.parametrize("body", ["[" * 5000 + "]" * 5000, json.dumps([{}] * MOST_PIECES)])
def test_what_is_too_deep_or_too_much_to_read_is_in_doubt(body):
    assert judged("", JSON, body)
