import socket

from dhproxy.server.config.client_setup import lines_for, mirrors_of
from dhproxy.server.config.loading import load


def test_check_prints_each_client_s_line(cli, tmp_path):
    mirrors = "--mirror", "pypi=http://a.example.org", "--mirror", "npm=http://b.example.org"
    flags = "--forward-hosts", "c.example.org", "--listen", "0.0.0.0:81", "--cache-dir", tmp_path
    code, printed, _ = cli("dhproxy", "serve", *mirrors, *flags, "--check")
    host = f"{socket.gethostname()}:81"
    assert code == 0
    assert f"  pip config set global.index-url http://{host}/pypi/simple/\n" in printed
    assert f"  pip config set global.trusted-host {host}\n" in printed
    assert f"  npm config set registry http://{host}/npm/\n" in printed
    assert f'  Acquire::http::Proxy "http://{host}";\n' in printed


def test_a_route_s_line_has_its_host_and_prefers_https(tmp_path):
    (file := tmp_path / "dhproxy.toml").write_text(
        '[[route]]\nhost = "py.example.org"\nprefix = "/team/"\nkind = "pypi"\n'
        'origin = "https://a.example.org/simple/"\n'
    )
    [route] = mirrors_of(load({}, {}, file))
    lines = lines_for(route, ["http://[::]:80", "https://[::]:8443"])
    assert [line.rpartition("https://")[2] for line in lines] == ["py.example.org:8443/team/"] * 2
