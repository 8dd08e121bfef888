"""A real Prometheus, with the shipped files, scrapes a loaded proxy."""

import json
import math
import re
import shutil
import socket
import time
from contextlib import suppress
from types import SimpleNamespace
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import trustme
from prometheus_client.parser import text_string_to_metric_families

from dhproxy import eventloop
from loadgen import demo
from loadgen.processes import start_origin, start_proxy
from loadgen.report.run_stats import summarise
from tests.deploy.helpers import DEPLOY, daemon, passes, rewritten

RULES = (DEPLOY / "prometheus/rules.yml").read_text()
ALERTS = (DEPLOY / "prometheus/alerts.yml").read_text()
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/dhproxy.json").read_text())
DRAWN = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
REQUESTS = 1000


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=30) as reply:
        return reply.read().decode()


def eventually(condition):
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with suppress(OSError):
            if condition():
                return True
        time.sleep(0.1)
    return False


@pytest.fixture(scope="module")
def stack(program, tmp_path_factory):
    home = shutil.copytree(DEPLOY / "prometheus", tmp_path_factory.mktemp("prometheus") / "files")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def query(expression):
        answer = get(f"http://{address}/api/v1/query?{urlencode({'query': expression})}")
        return [(s["metric"], float(s["value"][1])) for s in json.loads(answer)["data"]["result"]]

    flags = ("-k", 50, "--shadow", "lru,lru-mad", "--cache-dir", home / "cache")
    (home / "routes.toml").write_text('[[route]]\nprefix = "/"\nname = "site"\n')
    flags += ("--config", home / "routes.toml")
    with start_origin("--delay", "50ms") as origin, start_proxy(origin.url, *flags) as proxy:
        for name, changes in {
            "prometheus.yml": {"interval: 5s": "interval: 500ms"},
            "nodes.yml": {"127.0.0.1:8081": proxy.admin.removeprefix("http://")},
        }.items():
            (home / name).write_text(rewritten(f"prometheus/{name}", changes))
        with daemon(
            program("prometheus"),
            f"--config.file={home}/prometheus.yml",
            f"--storage.tsdb.path={home}/data",
            f"--web.listen-address={address}",
            log=home / "log",
        ):
            assert eventually(lambda: query("up == 1")), (home / "log").read_text()
            run = eventloop.run(demo.replay(demo.demo_trace(REQUESTS), proxy.url, lambda: None))
            yield SimpleNamespace(query=query, summary=summarise(run), admin=proxy.admin)


def test_its_counts_equal_the_load_generators(stack):
    seen = {name: count for name, count in stack.summary.outcomes.items() if count}
    assert seen.keys() == {"hit", "delayed_hit", "miss"}
    assert sum(seen.values()) == REQUESTS
    assert eventually(lambda: stack.query(f"sum(dhproxy_requests_total) >= {REQUESTS}"))
    for metric in (
        "dhproxy_requests_total",
        "dhproxy_request_duration_seconds_count",
        "dhproxy_route_requests_total",
    ):
        assert {labels["outcome"]: n for labels, n in stack.query(f"{metric} > 0")} == seen
    assert stack.query("sum(dhproxy_origin_fetches_total)") == [({}, seen["miss"])]


def test_every_rule_and_every_query_of_the_dashboard_gives_a_number(stack):
    recorded = re.findall(r"record: (\S+)", RULES)
    alerted_on = re.findall(r"\w+:dhproxy_[\w:]+", ALERTS)
    assert recorded and DRAWN and alerted_on

    def silent():
        # Those panels hide the reasons that are at 0, as most are here.
        queries = {query.removesuffix(" > 0") for query in (*recorded, *DRAWN, *alerted_on)}
        return [q for q in queries if not any(math.isfinite(n) for _, n in stack.query(q))]

    assert eventually(lambda: not silent()), silent()


def test_every_metric_and_label_value_that_the_files_name_exists(stack, tmp_path):
    trustme.CA().issue_cert("a.test").private_key_and_cert_chain_pem.write_to_path(tmp_path / "a")
    flags = "--snapshot", tmp_path / "s", "--tls-cert", tmp_path / "a"
    with start_origin() as origin, start_proxy(origin.url, *flags) as other:
        page = get(f"{stack.admin}/metrics") + get(f"{other.admin}/metrics")
    samples = [s for family in text_string_to_metric_families(page) for s in family.samples]
    files = RULES + ALERTS + "\n".join(DRAWN)
    named = set(re.findall(r"(?<![\w:])(?:dhproxy|process)_\w+", files))
    assert len(named) > 30
    assert named - {sample.name for sample in samples} == set()

    matchers = re.findall(r'(\w+)[=!][=~]?"([^"]+)"', files)
    matched = {(label, value) for label, values in matchers for value in values.split("|")}
    known = {pair for sample in samples for pair in sample.labels.items()}
    assert matched - known == {("job", "dhproxy")}


def test_the_manual_lists_every_alert():
    manual = (DEPLOY.parent / "docs/deployment.md").read_text()
    assert set(re.findall(r"`(Dhproxy\w+)`", manual)) == set(re.findall(r"alert: (\w+)", ALERTS))


def test_promtool_finds_no_fault_with_the_metrics(stack, program):
    metrics = get(f"{stack.admin}/metrics")
    assert passes(program("promtool"), "check", "metrics", input=metrics).strip() == ""


def test_the_rules_pass_their_cases(program):
    passes(program("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    passes(program("promtool"), "test", "rules", cases := DEPLOY / "prometheus/tests.yml")
    tested = re.findall(r"alertname: (\w+)", cases.read_text())
    assert set(tested) == set(re.findall(r"alert: (\w+)", ALERTS))


def test_the_dashboard_uses_the_provisioned_source():
    (uid,) = {panel["datasource"]["uid"] for panel in DASHBOARD["panels"]}
    source = DEPLOY / "grafana/provisioning/datasources/prometheus.yml"
    assert f"uid: {uid}\n" in source.read_text()
