"""The files that start the proxy: as much as can be checked without running them."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from dhproxy.server.config import loading as config
from dhproxy.server.config.settings import SPECS, aliases_of, variable_of
from dhproxy.server.runtime import node
from tests import memory_bound as bound
from tests.deploy.helpers import DEPLOY, passes, rewritten


def test_systemd_finds_no_fault_with_the_unit_and_little_exposure(program, tmp_path):
    installed = {"/opt/dhproxy/bin": str(Path(sys.executable).parent)}
    (unit := tmp_path / "dhproxy.service").write_text(rewritten(f"systemd/{unit.name}", installed))
    analyze = program("systemd-analyze")
    (ports := tmp_path / "dhproxy.socket").write_text(text_of(f"systemd/{ports.name}"))
    assert "dhproxy." not in passes(analyze, "verify", unit, ports)
    passes(analyze, "security", "--offline=true", "--threshold=20", unit)


def text_of(name):
    return (DEPLOY / name).read_text()


def variables_in(name):
    return dict(re.findall(r"(DHPROXY_\w+)(?:=|: )(\S+)", text_of(name)))


def settings_of(name, file=None):
    return config.load({}, {"DHPROXY_ORIGIN": "http://127.0.0.1:8000"} | variables_in(name), file)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("Dockerfile", None),
        ("compose.yaml", None),
        ("kubernetes/kustomization.yaml", None),
        ("systemd/dhproxy.service", DEPLOY / "systemd/dhproxy.toml"),
    ],
)
def test_the_proxy_knows_each_variable_and_accepts_its_value(name, file, tmp_path):
    names = [*SPECS, *(alias for spec in SPECS for alias in aliases_of(spec))]
    assert set() < variables_in(name).keys() <= {"DHPROXY_CONFIG", *map(variable_of, names)}
    node.check(replace(settings_of(name, file), cache_dir=str(tmp_path)))


def most_mebibytes(settings):
    """With a disk, every fetch going into a file, and neither TLS nor HTTP/2."""
    connections = settings.max_connections * bound.CLIENT
    connections += settings.max_fetches * (bound.ORIGIN + bound.INTO_A_FILE)
    sizes = {"disk": True, "k": settings.k, "shadows": len(settings.shadow)}
    uses = {"mirror" for route in settings.routes if route.is_mirror}
    if any(route.cache_methods for route in settings.routes):
        uses.add("cache_methods")
        connections += settings.max_connections * bound.REQUEST_BODY
    return bound.most_bytes(settings.max_bytes, connections, uses=uses, **sizes) / bound.MIB


@pytest.mark.parametrize(
    ("name", "limited_in", "limit"),
    [
        ("compose.yaml", "compose.yaml", r"mem_limit: (\d+)g"),
        ("kubernetes/kustomization.yaml", "kubernetes/nodes.yaml", r"limits: .*memory: (\d+)Gi"),
    ],
    ids=["compose", "kubernetes"],
)
def test_the_memory_limit_covers_the_worst_case(name, limited_in, limit):
    gibibytes = int(re.search(limit, text_of(limited_in))[1])
    assert gibibytes - 1 < most_mebibytes(settings_of(name)) / 1024 <= gibibytes


def test_the_volume_holds_the_cache_and_the_temporary_files():
    nodes, settings = text_of("kubernetes/nodes.yaml"), settings_of("kubernetes/kustomization.yaml")
    mount = re.search(r"mountPath: ([\w/]+)", nodes)[1]
    assert Path(settings.cache_dir).parent == Path(mount)
    assert f"TMPDIR={mount} " in text_of("Dockerfile")
    size = int(re.search(r"storage: (\d+)Gi", nodes)[1]) * 2**30
    assert settings.max_disk_bytes + settings.max_temp_bytes < 0.9 * size


def test_the_network_policy_selects_the_nodes_and_opens_their_port_to_haproxy_alone():
    def label(name):
        return re.search(r"  labels: (.*)", text_of(f"kubernetes/{name}"))[1]

    assert "network-policy.yaml" in text_of("kubernetes/kustomization.yaml")
    target, *rules = text_of("kubernetes/network-policy.yaml").split("- from:")
    assert label("nodes.yaml") in target
    (rule,) = [rule for rule in rules if "ports:" not in rule or "port: http" in rule]
    assert re.findall(r"matchLabels: (.*)", rule) == [label("balancer.yaml")]
