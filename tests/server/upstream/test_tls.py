"""Which name an HTTPS origin is asked and verified under, and which certificates will do."""

import datetime
import ipaddress
import ssl

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.server.origin import Origin

HOST_RULE = {"set_request_header": ["Host: site.test:8443"]}
PEM = serialization.Encoding.PEM


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    ca = trustme.CA()
    ca.path = tmp_path_factory.mktemp("ca") / "ca.pem"
    ca.cert_pem.write_to_path(ca.path)
    return ca


def secure(certificate):
    context, names = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    certificate.configure_cert(context)
    context.sni_callback = lambda _, name, __: names.append(name)
    origin = Origin(tls=context)
    origin.names = names
    origin.always(b"page", "Connection: close")
    return origin


@pytest.mark.parametrize(
    ("settings", "certified", "status", "sent"),
    [
        (HOST_RULE, "site.test", 200, ["site.test"] * 2),
        (HOST_RULE, "127.0.0.1", 200, ["site.test", None, None]),
        (HOST_RULE, "other.test", 502, ["site.test", None] * 2),
        ({**HOST_RULE, "origin_name": "Other.test"}, "other.test", 200, ["other.test"] * 2),
        ({"origin_name": "site.test"}, "127.0.0.1", 502, ["site.test"] * 2),
    ],
)
async def test_the_name_that_is_sent_and_verified(
    serve, authority, settings, certified, status, sent
):
    async with secure(authority.issue_cert(certified)) as origin:
        proxy = await serve(origin=origin.url, origin_ca=authority.path, **settings)
        assert [(await proxy.get(method="POST")).status for _ in range(2)] == [status] * 2
        assert origin.names == sent


async def test_two_routes_to_one_address_share_no_connection(serve, authority, tmp_path):
    async with secure(authority.issue_cert("a.test")) as origin:
        origin.always(b"page")
        file = tmp_path / "routes.toml"
        file.write_text('[[route]]\nprefix = "/b"\norigin_name = "b.test"\n')
        proxy = await serve(
            origin=origin.url, origin_ca=authority.path, origin_name="a.test", config_file=file
        )
        assert [(await proxy.get(target)).status for target in ("/a", "/b")] == [200, 502]


@pytest.mark.parametrize("flaw", ["is for another name", "has expired", "is not trusted"])
async def test_a_bad_certificate_is_named(serve, authority, caplog, flaw):
    issuer = trustme.CA() if flaw == "is not trusted" else authority
    expiry = {"not_after": datetime.datetime(2001, 1, 1)} if flaw == "has expired" else {}
    name = "secret.test" if flaw == "is for another name" else "127.0.0.1"
    async with secure(issuer.issue_cert(name, **expiry)) as origin:
        reply = await (await serve(origin=origin.url, origin_ca=authority.path)).get()
    assert (reply.status, reply.body) == (
        502,
        f"dhproxy: the origin's certificate {flaw}\n".encode(),
    )
    assert f"its certificate {flaw}" in caplog.text


async def test_a_refused_handshake_is_named(serve, authority, caplog):
    origin = secure(authority.issue_cert("127.0.0.1"))
    origin._tls.sni_callback = lambda *_: ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME
    async with origin:
        reply = await (await serve(origin=origin.url, origin_ca=authority.path)).get()
    assert b"TLS handshake" in reply.body
    assert "--origin-name" in caplog.text


def hand_made(name, issuer, key, signer, extension):
    """Without the key usage and identifiers that strict verification asks for."""
    names = [x509.Name.from_rfc4514_string(f"CN={one}") for one in (issuer, name)]
    years = datetime.datetime(2020, 1, 1), datetime.datetime(2099, 1, 1)
    builder = x509.CertificateBuilder(*names, key.public_key(), 1, *years)
    return builder.add_extension(extension, False).sign(signer, hashes.SHA256()).public_bytes(PEM)


@pytest.mark.parametrize("trusted", ["ca", "leaf"])
async def test_a_hand_made_ca_or_its_leaf_will_do(serve, tmp_path, trusted):
    ca_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    is_ca = x509.BasicConstraints(True, None)
    (tmp_path / "ca").write_bytes(hand_made("ca", "ca", ca_key, ca_key, is_ca))
    (tmp_path / "leaf").write_bytes(hand_made("leaf", "ca", key, ca_key, address))
    form = PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (tmp_path / "key").write_bytes(key.private_bytes(*form))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "leaf", tmp_path / "key")
    async with Origin(tls=context) as origin:
        origin.always()
        proxy = await serve(origin=origin.url, origin_ca=tmp_path / trusted)
        assert (await proxy.get()).status == 200


async def test_the_systems_certificates_hold_for_other_hosts_but_not_for_the_origin(
    serve, origin, authority, tmp_path, monkeypatch
):
    system = trustme.CA()
    system.cert_pem.write_to_path(tmp_path / "system.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "system.pem"))
    async with secure(system.issue_cert("127.0.0.1")) as public:
        origin.always(b"", f"Location: {public.url}/", status=302)
        settings = {"origin_ca": authority.path, "follow_redirects": "127.0.0.1"}
        proxies = [await serve(origin=one.url, **settings) for one in (origin, public)]
        assert [(await proxy.get()).status for proxy in proxies] == [200, 502]
