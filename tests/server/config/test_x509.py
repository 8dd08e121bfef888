from datetime import UTC, datetime

import pytest
import trustme

from dhproxy.server.config import x509


def pem_of(*names, **options):
    leaf = trustme.CA().create_child_ca().issue_cert(*names, **options)
    return leaf.private_key_and_cert_chain_pem.bytes()


@pytest.mark.parametrize("year", [1999, 2049, 2050, 9999])
def test_the_expiry_is_read_in_both_of_its_forms(year):
    end = datetime(year, 12, 30, 23, 58, 57, tzinfo=UTC)
    pem = pem_of("a.test", not_before=datetime(1990, 1, 1), not_after=end)
    assert x509.read(pem).expires == end.timestamp()


def test_the_names_are_the_dns_names_of_the_first_certificate():
    many = [f"host{number}.test" for number in range(100)]
    pem = pem_of("*.b.test", "127.0.0.1", "me@c.test", *many, common_name="other.test")
    assert x509.read(pem.replace(b"\n", b"\r\n")).names == {"*.b.test", *many}


def test_the_common_name_stands_in_for_them():
    assert x509.read(pem_of("127.0.0.1", common_name="Old.Test")).names == {"old.test"}


@pytest.mark.parametrize("pem", [b"", b"-----BEGIN CERTIFICATE-----\nMAA=\n-----END"])
def test_anything_else_is_refused(pem):
    with pytest.raises(ValueError, match="not a certificate"):
        x509.read(pem)
