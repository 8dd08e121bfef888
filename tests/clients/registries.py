"""Debian's docker-registry, open or behind a login, and images to put in it."""

import contextlib
import json
import re
import socket
import subprocess
import time
from base64 import b64decode, b64encode, urlsafe_b64encode
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from urllib.parse import parse_qs, urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from tests.clients.machine import run
from tests.clients.managers import payload, tarred

MEMBERS = ("ann:secret", "bob:secret")
_BCRYPT_OF_SECRET = "$2b$04$Z1HwFUUAVzJZWdotUx9zC.7oZG7Ixe8ypga3rMuSP0ROe9W437r/e"


class Realm:
    """A handler for the scripted origin. Only members may have an image under `private/`."""

    def __init__(self, server):
        self.url, server.handler = f"{server.url}/token", self.answer
        self._key = rsa.generate_private_key(65537, 2048)
        name, now = x509.Name.from_rfc4514_string("CN=realm"), datetime.now(UTC)
        days = now - timedelta(1), now + timedelta(1)
        builder = x509.CertificateBuilder(name, name, self._key.public_key(), 1, *days)
        self.certificate = builder.sign(self._key, hashes.SHA256())

    def answer(self, visit):
        login = b64decode((visit.head.get("Authorization") or "").removeprefix("Basic ")).decode()
        if login not in ("", "eve:secret", *MEMBERS):
            return visit.reply(status=401)
        scopes = [s.split(":") for s in parse_qs(urlsplit(visit.target).query).get("scope", [])]
        access = [
            {"type": kind, "name": name, "actions": actions.split(",")}
            for kind, name, actions in scopes
            if login in MEMBERS or (actions == "pull" and not name.startswith("private/"))
        ]
        claims = {"iss": "realm", "aud": "registry", "exp": int(time.time()) + 300}
        token = self._signed({**claims, "access": access})
        return visit.reply(json.dumps({"token": token, "expires_in": 300}).encode())

    def _signed(self, claims):
        chain = [b64encode(self.certificate.public_bytes(serialization.Encoding.DER)).decode()]
        parts = [json.dumps(part).encode() for part in ({"alg": "RS256", "x5c": chain}, claims)]
        text = b".".join(urlsafe_b64encode(part).rstrip(b"=") for part in parts)
        signature = self._key.sign(text, padding.PKCS1v15(), hashes.SHA256())
        return (text + b"." + urlsafe_b64encode(signature).rstrip(b"=")).decode()


class Registry:
    """`auth` is None, "htpasswd" or a Realm."""

    def __init__(self, folder, auth):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.host = f"127.0.0.1:{free.getsockname()[1]}"
        self.url, self._folder, self._log = f"http://{self.host}", folder, folder / "log"
        settings = {
            "version": "0.1",
            "storage": {"filesystem": {"rootdirectory": str(folder / "images")}},
            "http": {"addr": self.host},
        }
        file = folder / "auth"
        if auth == "htpasswd":
            file.write_text("".join(f"{user}:{_BCRYPT_OF_SECRET}\n" for user in ("ann", "bob")))
            settings["auth"] = {"htpasswd": {"realm": "registry", "path": str(file)}}
        elif auth:
            file.write_bytes(auth.certificate.public_bytes(serialization.Encoding.PEM))
            token = {"realm": auth.url, "service": "registry", "issuer": "realm"}
            settings["auth"] = {"token": {**token, "rootcertbundle": str(file)}}
        (folder / "registry.yml").write_text(json.dumps(settings))

    def __enter__(self):
        with self._log.open("w") as log:
            command = "docker-registry", "serve", self._folder / "registry.yml"
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        return self

    def __exit__(self, *_):
        self.stop()

    def is_up(self):
        assert self._process.poll() is None, self._log.read_text()
        with contextlib.suppress(OSError), socket.create_connection(self.host.split(":")):
            return True
        return False

    def stop(self):
        self._process.kill()
        self._process.wait()

    @property
    def blobs_sent(self):
        return re.findall(r'"GET (\S+/blobs/sha256\S+) HTTP/1.1" 20[06]', self._log.read_text())

    def push(self, name, version):
        """Returns the layer."""
        (folder := self._folder / f"image-{version}").mkdir(exist_ok=True)

        def add(media_type, blob):
            (folder / (digest := sha256(blob).hexdigest())).write_bytes(blob)
            media_type = f"application/vnd.oci.image.{media_type}"
            return {"mediaType": media_type, "digest": f"sha256:{digest}", "size": len(blob)}

        layer = tarred({"payload": payload(version)})
        config = json.dumps({"os": "linux", "architecture": "amd64", "author": str(version)})
        manifest = {
            "schemaVersion": 2,
            "mediaType": "application/vnd.oci.image.manifest.v1+json",
            "config": add("config.v1+json", config.encode()),
            "layers": [add("layer.v1.tar+gzip", layer)],
        }
        (folder / "manifest.json").write_text(json.dumps(manifest))
        options = "--dest-tls-verify=false", f"--dest-creds={MEMBERS[0]}"
        skopeo("copy", *options, f"dir:{folder}", f"docker://{self.host}/{name}", home=folder)
        return layer


def skopeo(*arguments, home):
    (home / "registries.conf").touch()
    places = {"XDG_RUNTIME_DIR": home, "CONTAINERS_REGISTRIES_CONF": home / "registries.conf"}
    places["_CONTAINERS_ROOTLESS_UID"] = 1000  # Or root's skopeo keeps a cache outside its home.
    return run("skopeo", "--insecure-policy", *arguments, cwd=home, **places)
