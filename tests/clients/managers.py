"""For each package manager, a repository that it can read, and one install from it.

`release` publishes a version of the package `sample`. `install` takes the lines that the proxy
prints for that kind, and returns the payload that it installed.
"""

import gzip
import io
import json
import os
import pwd
import sys
import tarfile
import zipfile
from base64 import b64encode
from hashlib import sha1, sha256, sha512
from pathlib import Path
from random import Random

from tests.clients.machine import run

# As the big public indexes send them.
INDEX = {"Cache-Control": "public, max-age=600", "Set-Cookie": "cdn=1"}


def payload(version):
    return Random(version).randbytes(3 * 2**20)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files, packing="gz"):
    with tarfile.open(
        fileobj=(buffer := io.BytesIO()), mode=f"w:{packing}", compresslevel=1
    ) as tar:
        for name, content in files.items():
            content = content.encode() if isinstance(content, str) else content
            (member := tarfile.TarInfo(name)).size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def only(paths):
    [path] = paths
    return path.read_bytes()


class Manager:
    def __init__(self, repository, download_host, program=None):
        self.repository, self.download_host, self.program = repository, download_host, program
        self.releases = {}
        self.files = set()
        """The paths of what never changes."""

    def publish_file(self, path, body, server=None):
        """With no validator and no lifetime. Returns its URL."""
        server = server or self.download_host
        server.publish(path, body, validators=False)
        self.files.add(path)
        return server.url + path

    def publish_json(self, path, document, media_type="application/json"):
        fields = {**INDEX, "Content-Type": media_type}
        self.repository.publish(path, json.dumps(document).encode(), fields)


class Pip(Manager):
    """With an index in HTML."""

    kind = "pypi"

    def release(self, version):
        info, name = f"sample-{version}.dist-info", f"sample-{version}-py3-none-any.whl"
        metadata = f"Metadata-Version: 2.1\nName: sample\nVersion: {version}\n".encode()
        wheel = {
            "sample.bin": payload(version),
            f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            f"{info}/METADATA": metadata,
            f"{info}/RECORD": "",
        }
        url = self.publish_file(f"/packages/{name}", wheel := zipped(wheel))
        self.publish_file(f"/packages/{name}.metadata", metadata)
        self.releases[name] = url, sha256(wheel).hexdigest(), sha256(metadata).hexdigest()
        self.publish_index()

    def publish_index(self):
        page = "".join(
            f'<a href="{url}#sha256={digest}" data-dist-info-metadata="sha256={inner}">{name}</a>'
            for name, (url, digest, inner) in self.releases.items()
        )
        fields = {**INDEX, "Content-Type": "text/html", "Content-Encoding": "gzip"}
        self.repository.publish("/simple/sample/", gzip.compress(page.encode()), fields)

    def install(self, lines, home):
        index = f"--index-url={lines[0].split()[-1]}"
        pip = sys.executable, "-m", "pip", "--disable-pip-version-check", "--retries=0"
        run(*pip, "install", index, "--target=site", "sample", cwd=home, PIP_CONFIG_FILE=os.devnull)
        return (home / "site/sample.bin").read_bytes()


class Uv(Pip):
    """With an index in JSON."""

    def publish_index(self):
        files = [
            {"filename": name, "url": url, "hashes": {"sha256": digest}, "core-metadata": True}
            for name, (url, digest, _) in self.releases.items()
        ]
        document = {"meta": {"api-version": "1.0"}, "name": "sample", "files": files}
        self.publish_json("/simple/sample/", document, "application/vnd.pypi.simple.v1+json")

    def install(self, lines, home):
        script = f"{lines[1]} && uv pip install --python {sys.executable} --target site sample"
        run("sh", "-c", script, cwd=home, UV_NO_CONFIG=1, UV_PYTHON_DOWNLOADS="never")
        return (home / "site/sample.bin").read_bytes()


class Npm(Manager):
    kind = "npm"
    command = "npm install --no-audit --no-fund --no-update-notifier --fetch-retries=0"

    def release(self, version):
        manifest = {"name": "@team/sample", "version": (number := f"{version}.0.0")}
        files = {"package/package.json": json.dumps(manifest), "package/bin": payload(version)}
        path = f"/@team/sample/-/sample-{number}.tgz"
        url = self.publish_file(path, package := tarred(files), self.repository)
        integrity = f"sha512-{b64encode(sha512(package).digest()).decode()}"
        self.releases[number] = {**manifest, "dist": {"tarball": url, "integrity": integrity}}
        document = {**manifest, "dist-tags": {"latest": number}, "versions": self.releases}
        for slash in ("%2f", "%2F"):
            self.publish_json(f"/@team{slash}sample", document)

    def install(self, lines, home):
        self.program(self.command.split()[0])
        (home / "package.json").write_text("{}")
        script = f"{lines[0]} && {self.command} @team/sample"
        variables = {"NPM_CONFIG_GLOBALCONFIG": home / "none", "NO_UPDATE_NOTIFIER": 1, "CI": 1}
        run("sh", "-c", script, cwd=home, **variables)
        return (home / "node_modules/@team/sample/bin").read_bytes()


class Pnpm(Npm):
    command = "pnpm add --config.fetch-retries=0 --config.update-notifier=false"


class Cargo(Manager):
    kind = "cargo"

    def release(self, version):
        number, root = f"1.{version}.0", f"sample-1.{version}.0"
        files = {
            f"{root}/Cargo.toml": f'[package]\nname = "sample"\nversion = "{number}"\n',
            f"{root}/src/lib.rs": "",
            f"{root}/bin": payload(version),
        }
        self.publish_file(f"/crates/sample/{number}/download", crate := tarred(files))
        entry = {"name": "sample", "vers": number, "deps": [], "features": {}}
        self.releases[number] = json.dumps({**entry, "cksum": sha256(crate).hexdigest()})
        self.publish_json("/config.json", {"dl": f"{self.download_host.url}/crates"})
        self.repository.publish("/sa/mp/sample", "\n".join(self.releases.values()).encode(), INDEX)

    def install(self, lines, home):
        for name in (".cargo", "src"):
            (home / name).mkdir()
        (home / ".cargo/config.toml").write_text("\n".join(lines))
        (home / "src/lib.rs").touch()
        manifest = '[package]\nname = "app"\nversion = "1.0.0"\n[dependencies]\nsample = "1"\n'
        (home / "Cargo.toml").write_text(manifest)
        rustup = os.environ.get("RUSTUP_HOME") or Path(pwd.getpwuid(os.getuid()).pw_dir, ".rustup")
        run(self.program("cargo"), "fetch", cwd=home, RUSTUP_HOME=rustup, CARGO_NET_RETRY=0)
        return only(home.glob(".cargo/registry/src/*/sample-*/bin"))


class Apt(Manager):
    """With its list of packages named by digest. apt only checks the package, so it is no .deb."""

    kind = "apt"

    def release(self, version):
        path, package = f"pool/sample_{version}_all.deb", payload(version)
        self.publish_file(f"/{path}", package, self.repository)
        listing = f"Package: sample\nVersion: {version}\nArchitecture: all\nFilename: {path}\n"
        listing = f"{listing}Size: {len(package)}\nSHA256: {sha256(package).hexdigest()}\n".encode()
        folder, packed = "main/binary-all", gzip.compress(listing)
        by_hash = f"/dists/stable/{folder}/by-hash/SHA256/{sha256(packed).hexdigest()}"
        self.publish_file(by_hash, packed, self.repository)
        release = "Suite: stable\nComponents: main\nArchitectures: all\nAcquire-By-Hash: yes\n"
        release += "Date: Tue, 14 Nov 2023 00:00:00 UTC\nSHA256:\n"
        for text, suffix in ((listing, ""), (packed, ".gz")):
            release += f" {sha256(text).hexdigest()} {len(text)} {folder}/Packages{suffix}\n"
        self.repository.publish("/dists/stable/Release", release.encode(), INDEX)

    def install(self, lines, home, settings=""):
        for name in ("etc/apt/apt.conf.d", "var/lib/apt/lists/partial", "var/cache/apt"):
            (home / name).mkdir(parents=True)
        source = lines[0].replace("deb ", "deb [trusted=yes arch=all] ").replace("SUITE", "stable")
        (home / "etc/apt/sources.list").write_text(source)
        (config := home / "apt.conf").write_text(
            f'Dir "{home}/"; Dir::State::status "{os.devnull}"; APT::Sandbox::User "root";'
            'Acquire::Retries "0"; Acquire::Languages "none"; APT::Update::Error-Mode "any";'
            f"{settings}\n"
        )
        for words in (["update"], ["download", "sample"]):
            run(self.program("apt-get"), *words, cwd=home, APT_CONFIG=config)
        return only(home.glob("*.deb"))


class AptByProxy(Apt):
    kind = None

    def install(self, lines, home):
        return super().install([f"deb {self.repository.url} SUITE main"], home, lines[0])


class Conda(Manager):
    kind = "conda"

    def release(self, version):
        about = {"name": "sample", "version": str(version), "build": "0", "build_number": 0}
        about |= {"depends": [], "subdir": "noarch", "noarch": "generic"}
        files = {"info/index.json": json.dumps(about), "info/files": "bin\n"}
        package, name = (
            tarred({**files, "bin": payload(version)}, "bz2"),
            f"sample-{version}-0.tar.bz2",
        )
        self.publish_file(f"/team/noarch/{name}", package, self.repository)
        self.releases[name] = {**about, "size": len(package), "sha256": sha256(package).hexdigest()}
        self.publish_json("/team/noarch/repodata.json", {"packages": self.releases})
        self.publish_json("/team/linux-64/repodata.json", {"packages": {}})

    def install(self, lines, home):
        channel = "--override-channels", "-c", f"{lines[0].split()[-1]}/team"
        create = "create", "--no-rc", "-y", "-r", home / "root", "-p", home / "env"
        run(
            self.program("micromamba"), *create, "--platform=linux-64", *channel, "sample", cwd=home
        )
        return (home / "env/bin").read_bytes()


class Maven(Manager):
    """The package is a build extension, since any other way to fetch it needs a plug-in."""

    kind = "maven"
    _POM = "<project><modelVersion>4.0.0</modelVersion>{}</project>"
    _NAME = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>"

    def release(self, version):
        # Some versions of Maven add the second to every extension.
        for group, name, number in (
            ("team", "sample", version),
            ("org.codehaus.plexus", "plexus-utils", "1.1"),
        ):
            pom = self._POM.format(self._NAME.format(group, name, number)).encode()
            for suffix, body in ("pom", pom), ("jar", zipped({"bin": payload(number)})):
                path = f"/{group.replace('.', '/')}/{name}/{number}/{name}-{number}.{suffix}"
                self.publish_file(path, body, self.repository)
                self.publish_file(f"{path}.sha1", sha1(body).hexdigest().encode(), self.repository)
        listing = f"<metadata><versioning><release>{version}</release></versioning></metadata>"
        self.repository.publish("/team/sample/maven-metadata.xml", listing.encode(), INDEX)

    def install(self, lines, home):
        (home / "settings.xml").write_text(f"<settings><mirrors>{lines[0]}</mirrors></settings>")
        extension = f"<extension>{self._NAME.format('team', 'sample', 'RELEASE')}</extension>"
        project = self._NAME.format("team", "app", 1)
        project += f"<build><extensions>{extension}</extensions></build>"
        (home / "pom.xml").write_text(self._POM.format(project))
        settings = "-s", "settings.xml", "-gs", "settings.xml", f"-Dmaven.repo.local={home}/m2"
        run(
            self.program("mvn"),
            "-B",
            *settings,
            "validate",
            cwd=home,
            MAVEN_OPTS="-XX:TieredStopAtLevel=1",
        )
        return zipfile.ZipFile(io.BytesIO(only(home.glob("m2/team/sample/*/*.jar")))).read("bin")


class Go(Manager):
    kind = "go"

    def release(self, version):
        module, number = "example.org/sample", f"v1.{version}.0"
        manifest = f"module {module}\n".encode()
        files = {f"{module}@{number}/go.mod": manifest, f"{module}@{number}/bin": payload(version)}
        info = json.dumps({"Version": number}).encode()
        for suffix, body in ("info", info), ("mod", manifest), ("zip", zipped(files)):
            self.publish_file(f"/{module}/@v/{number}.{suffix}", body, self.repository)
        self.releases[number] = None
        self.repository.publish(f"/{module}/@v/list", "\n".join(self.releases).encode(), INDEX)

    def install(self, lines, home):
        self.program("go")
        script = f"{lines[0]} && go mod download -modcacherw example.org/sample@latest"
        run("sh", "-c", script, cwd=home, GOSUMDB="off", GOTOOLCHAIN="local")
        return only(home.glob("go/pkg/mod/example.org/sample@*/bin"))
