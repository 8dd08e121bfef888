import pytest

from dhproxy.http.fields import index_of
from dhproxy.http.messages import ProxyError, Request
from dhproxy.http.purge_requests import MOST_TAGS, Order, order_of


def order(line, *lines):
    method, target = line.encode().split()
    fields = [tuple(part.strip() for part in text.encode().split(b":", 1)) for text in lines]
    return order_of(Request(method, target, fields, index_of(fields)), [b"edge-keys"])


def tags(*names):
    return Order(tags=frozenset(names))


@pytest.mark.parametrize(
    ("sent", "meant"),
    [
        (["PURGE /a?b=c"], Order("/a?b=c")),
        (["PURGE /a/.*"], Order("/a/.*")),
        (["PURGE /feed/", "X-Purge-Method: default"], Order("/feed/")),
        (["PURGE /.*", "X-Purge-Method: regex"], Order("/", True)),
        (["PURGE /up/a.b-c.*", "X-Purge-Method: Regex"], Order("/up/a.b-c", True)),
        ([r"PURGE /a\.b.*", "X-Purge-Method: regex"], Order("/a.b", True)),
        (
            ["PURGE /", "X-Purge-Method: tags", "X-Cache-Tags-Pattern: p-1|home"],
            tags("p-1", "home"),
        ),
        (["PURGE /a", "X-Datadog-Tags: _dd.p.dm=-0"], Order("/a")),
        (["BAN /node/1"], Order("/node/1")),
        (["BAN /.*"], Order("/", True)),
        (["BAN /news/*"], Order("/news/", True)),
        (["BAN /tags", "Cache-Tags: node:1 config:a.b"], tags("node:1", "config:a.b")),
        (["BAN /", "Purge-Cache-Tags: node:1|node_list"], tags("node:1", "node_list")),
        (["BAN /", "X-Drupal-Cache-Tags: café"], tags("café")),
        (["PURGE /", "X-Magento-Tags-Pattern: ((^|,)p_1(,|$))|((^|,)c(,|$))"], tags("p_1", "c")),
        (["PURGE /", "X-Magento-Tags-Pattern: .*"], Order(everything=True)),
        (["PURGE /", "xkey: a(1) .*, b|c"], tags("a(1)", ".*", "b|c")),
        (["PURGE /", "Edge-Keys: a"], tags("a")),
        (["PURGE /", "xkey-softpurge: a"], Order(soft_tags=frozenset("a"))),
    ],
)
def test_known_forms(sent, meant):
    assert order(*sent) == meant


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (["PURGE /(a+)+.*", "X-Purge-Method: regex"], "plain path"),
        (["PURGE /.*.png", "X-Purge-Method: regex"], "plain path"),
        (["PURGE /a", "X-Purge-Method: regex"], "plain path"),
        (["PURGE /a*", "X-Purge-Method: regex"], "plain path"),
        (["BAN /.*projects.*"], "plain path"),
        (["PURGE /", "X-Purge-Method: tags"], "X-Purge-Method"),
        (["PURGE /", "X-Magento-Tags-Pattern: ((^|,)cat_.*(,|$))"], "'cat_.*' is a pattern"),
        (["PURGE /", "X-Magento-Tags-Pattern: " + "((^|,)" * 5000], "is a pattern"),
        (["BAN /", r"Cache-Tags: node:\d"], "is a pattern"),
        (["BAN /", "Cache-Tags: a|.*"], "is a pattern"),
        (["BAN /", "Cache-Tags: "], "empty"),
        (["BAN /", "X-Url: ^/a"], "x-url"),
        (["BAN /", "X-Purge-Tags: a"], "x-purge-tags"),
        (["PURGE /", "xkey: " + " ".join(map(str, range(MOST_TAGS + 1)))], "at most"),
    ],
)
def test_other_patterns_are_refused(sent, cause):
    with pytest.raises(ProxyError) as refusal:
        order(*sent)
    assert refusal.value.status == 400 and cause in str(refusal.value)
