"""What the installed dhproxy offers. Each section takes a scratch folder and yields facts."""

import dataclasses
import hashlib
import inspect
import json
import re
import shutil

import trustme
from prometheus_client.parser import text_string_to_metric_families

import dhproxy
from tests.promises import harness
from tests.promises.harness import V1, ask, run, run_json

TRACE = V1 / "trace.csv"
LONG_TARGET = "/long?" + "0123456789" * 3000
SNAPSHOT_REQUESTS = [
    ("/plain", {}),
    ("/caf%C3%A9?b=2&a=1", {}),
    ("/se%c3%b1al", {}),
    ("/varied", {"Accept-Language": "en"}),
    ("/varied", {"Accept-Language": "fr"}),
    ("/news/1", {}),
    ("/news/2", {}),
    (LONG_TARGET, {}),
    ("/purged", {}),
    ("/old/1", {}),
]
PARTIAL = "/file/3000000"
FOLDER_REQUESTS = [
    ("/plain", {}),
    ("/news/1", {}),
    ("/file/300000", {}),
    (PARTIAL, {"Range": "bytes=2097152-"}),
    ("/varied", {"Accept-Language": "en"}),
    ("/varied", {"Accept-Language": "fr"}),
]
"""Two bodies in the index, one in a file, the end of a partial one, and two variants."""
_COMMANDS = {
    "dhproxy": "serve,purge,explain,simulate,advise,opt,phases,sweep,"
    "trace info,trace convert,trace zipf,trace adversary",
    "loadgen": "demo,origin,replay,check,report",
}
_POLICIES = (
    "lru lru-classic fifo lfu marking lru-mad landlord arc sieve s3fifo adaptive marking:lfu"
    " belady belady-mad"
)
_READ_FORMATS = (
    "oracle-general oraclegeneral recording har jsonl json w3c steps wikimedia tsv csv log combined"
    " common squid spc wikibench brightkite keys"
)
_HELP_ROW = re.compile(r"^│ (\*?) {0,3}((?:-[-\w]+ +)*-[-\w]+|[A-Z]+)(?= )(.*)│$", re.M)


def _leaves(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, f"{path}.{key}")
    elif isinstance(value, list):
        for at, item in enumerate(value):
            yield from _leaves(item, f"{path}[{at}]")
    yield path, value


def _keys(name, document):
    return {re.sub(r"\[\d+\]", "[]", path) for path, _ in _leaves(document, f"{name} ")}


def _values(name, document):
    for path, value in _leaves(document, f"{name} "):
        if not isinstance(value, dict | list):
            yield f"{path} = {f'{value:.9g}' if isinstance(value, float) else repr(value)}"


def flags(_):
    for program, commands in _COMMANDS.items():
        for command in commands.split(","):
            text = run(program, *command.split(), "--help")[1]
            rows = _HELP_ROW.findall(text)
            command = f"{program} {command}"
            yield f"{command} requires {[names.split()[0] for star, names, _ in rows if star]}"
            for at, (_, names, rest) in enumerate(rows):
                for name in names.split():
                    name = name if name.startswith("-") else f"argument {at + 1}"
                    yield f"{command} {name}"
                    for kind, listed in re.findall(r"\[(default|choices|env var): (.*?)\]", rest):
                        yield from (f"{command} {name} {kind} {v}" for v in listed.split(", "))


def variables(folder):
    """A variable that is read refuses a bad value. `ports` tries those that take any."""
    check = ("dhproxy", "serve", "--check")
    good = {"DHPROXY_ORIGIN": "http://origin.test"}
    assert run(*check, **good)[0] == 0
    for _, names, _ in _HELP_ROW.findall(run("dhproxy", "serve", "--help")[1]):
        for flag in re.findall(r"(?<!\S)--?(?!-|no-)([-\w]+)", names):
            variable = "DHPROXY_" + flag.replace("-", "_").upper()
            if run(*check, **good | {variable: "no such"})[0] == 2:
                yield variable


def api(_):
    for name in dhproxy.__all__:
        thing = getattr(dhproxy, name)
        yield name
        if not inspect.isclass(thing):
            yield from _parameters(name, thing)
            continue
        bases = [base.__name__ for base in thing.__mro__[1:]]
        yield from (f"{name} is a {base}" for base in bases)
        yield f"{name} leaves abstract {sorted(getattr(thing, '__abstractmethods__', ()))}"
        if issubclass(thing, Exception):
            continue
        yield from _parameters(name, thing)
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
        for member, value in inspect.getmembers(thing):
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isfunction(value):
                    yield from _parameters(f"{name}.{member}", value)
    options = {"limit": 3, "top_pages": 1, "format": "csv", "strict": True, "encoding": "utf-8"}
    options |= {"key_column": "url", "time_unit": "ms", "date_order": "dmy"}
    options |= {"decimal_mark": "point"} | {
        f"{c}_column": "none" for c in ("time", "size", "fetch")
    }
    for option, value in options.items():
        yield f"read_trace({option}={value!r}) {dhproxy.read_trace(TRACE, **{option: value}).keys}"


def _parameters(name, function):
    parameters = inspect.signature(function).parameters.values()
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    named = [p for p in parameters if p.kind not in variadic]
    yield f"{name}() requires {sorted(p.name for p in named if p.default is p.empty)}"
    for at, p in enumerate(named):
        if p.kind is not p.KEYWORD_ONLY:
            yield f"{name}() takes {p.name} at {at}"
        if p.kind is not p.POSITIONAL_ONLY:
            yield f"{name}() takes {p.name} by name"
        if p.default is not p.empty:
            yield f"{name}() has {p.name}={p.default!r}"


def names(folder):
    for policy in _POLICIES.split():
        if run("dhproxy", "simulate", TRACE, "-k", 2, "-Z", 2, "--policy", policy)[0] == 0:
            yield f"simulated policy {policy}"
        words = ("--origin", "http://origin.test", "--policy", policy, "--shadow", policy)
        if run("dhproxy", "serve", "--check", *words)[0] == 0:
            yield f"live policy {policy}"

    def complaint(name):
        return run("dhproxy", "trace", "info", TRACE, "--format", name)[2]

    unknown = complaint("no-such")
    for name in _READ_FORMATS.split():
        if complaint(name) != unknown.replace("no-such", name):
            yield f"reads {name}"
    for name in ("keys", "steps", "csv", "tsv", "jsonl", "json"):
        if run("dhproxy", "trace", "convert", TRACE, "-o", folder / name, "--to", name)[0] == 0:
            yield f"writes {name}"


def lab_json(folder):
    model, output = ("-k", 2, "-Z", 2), ("-o", folder / "trace.txt")
    for name, words in {
        "simulate": ("simulate", TRACE, *model),
        "simulate on times": ("simulate", TRACE, "-k", 2, "--delay", "20ms"),
        "advise": ("advise", TRACE, "--delay", "20ms"),
        "opt": ("opt", TRACE, *model),
        "phases": ("phases", TRACE, *model),
        "sweep": ("sweep", TRACE, *model, "--opt", "--jobs", 1),
        "trace info": ("trace", "info", TRACE),
        "trace convert": ("trace", "convert", TRACE, *output),
        "trace zipf": ("trace", "zipf", "-n", 10, "--alpha", 1.5, *output),
        "trace adversary": ("trace", "adversary", *model, *output),
    }.items():
        yield from _keys(name, run_json("dhproxy", *words))
    yield from _keys("report", run_json("loadgen", "report", V1 / "records.jsonl"))


def check_json(_):
    yield from _keys("check", run_json("loadgen", "check", TRACE, "-k", 2, "-Z", 2))


def demo_json(_):
    """Its `replay` and `check` parts hold figures only for the outcomes that came about."""
    return {key for key in _keys("demo", run_json("loadgen", "demo")) if key.count(".") <= 2}


def ports(folder):
    files = {f"DHPROXY_{name}": str(folder / name) for name in ("ACCESS_LOG", "RECORD", "SNAPSHOT")}
    flags = ("--access-log-format", "json", "--shadow", "fifo", "--origin-rate", 1000)
    with (
        harness.site() as origin,
        harness.proxy(origin, *flags, DHPROXY_IGNORE_QUERY="utm", **files) as proxy,
    ):
        for target in ("/page", "/page?utm=1"):
            status = ask(proxy.public, target).headers["Cache-Status"]
            yield from (f"{target} Cache-Status {p.partition('=')[0]}" for p in status.split("; "))
        explained = run_json("dhproxy", "explain", "/page", DHPROXY_ADMIN=proxy.admin)
        yield from _keys("explain", explained)
        replay = run_json("loadgen", "replay", TRACE, "--target", f"http://{proxy.public}")
        by_chance = re.compile(r"by_outcome[.](hit[.]|delayed_hit)")
        yield from (key for key in _keys("replay", replay) if not by_chance.search(key))
        for route in ("/", "/healthz", "/metrics", "/status.json"):
            reply = ask(proxy.admin, route)
            yield f"GET {route} {reply.status} {reply.headers.get_content_type()}"
        for family in text_string_to_metric_families(ask(proxy.admin, "/metrics").body.decode()):
            for sample in family.samples:
                labels = sorted(sample.labels.items())
                shown = [n if n in ("le", "origin") else f"{n}={value}" for n, value in labels]
                yield f"metric {sample.name} {family.type} {','.join(shown)}"
        for scope, value in {
            "url": "/a",
            "prefix": "/a",
            "group": "a",
            "all": True,
            "x": 1,
        }.items():
            yield from _keys(f"POST /purge {scope}", harness.purge(proxy.admin, **{scope: value}))
        yield from _keys("purge", run_json("dhproxy", "purge", "/a", DHPROXY_ADMIN=proxy.admin))
        not_admin = origin.removeprefix("http://")
        yield from _keys("failed purge", run_json("dhproxy", "purge", "/a", "--admin", not_admin))
    yield from (name for name in files if (folder / name.removeprefix("DHPROXY_")).stat().st_size)
    yield from _keys("access log", json.loads((folder / "ACCESS_LOG").read_text().split("\n")[0]))


def stored_settings(folder):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate = authority.issue_cert("site.test")
    certificate.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    certificate.private_key_pem.write_to_path(folder / "key.pem")
    file = shutil.copy(V1 / "settings.toml", folder)
    code, out, err = run("dhproxy", "serve", "--check", "--config", file)
    assert code == 0, err
    yield from re.findall(r"^\S+ \S+ -> \S+", out, re.M)


def stored_files(_):
    recording = dhproxy.read_trace(V1 / "recording.jsonl")
    yield from _values("recording", dataclasses.asdict(recording) | {"notes": []})
    yield from _values("records", run_json("loadgen", "report", V1 / "records.jsonl"))
    schedule = run_json("dhproxy", "phases", TRACE, "--schedule", V1 / "schedule.json")
    yield from _values("schedule", schedule)


def stored_snapshot(folder):
    """Twice, since the second start loads what this dhproxy has made of the file."""
    file = shutil.copy(V1 / "cache.snapshot", folder)

    def cached(proxy):
        for target, headers in SNAPSHOT_REQUESTS:
            reply = ask(proxy.public, target, headers | {"Cache-Control": "only-if-cached"})
            page = f"{reply.headers['ETag']} {hashlib.sha256(reply.body).hexdigest()[:16]}"
            yield f"{target[:20]} {headers} {page if reply.status == 200 else reply.status}"

    with harness.site(harness.SNAPSHOT_ORIGIN) as origin:
        with harness.proxy(origin, "--snapshot", file) as proxy:
            yield from (f"first start: {fact}" for fact in cached(proxy))
            yield f"group news: {harness.purge(proxy.admin, group='news')['purged']} purged"
        with harness.proxy(origin, "--snapshot", file) as proxy:
            yield from (f"second start: {fact}" for fact in cached(proxy))
            yield f"long URL: {harness.purge(proxy.admin, url=LONG_TARGET)['purged']} purged"


SECTIONS = (
    *(flags, variables, api, names, lab_json, check_json, demo_json, ports),
    *(stored_settings, stored_files, stored_snapshot),
)


def observe(section, folder):
    return {fact.strip() for fact in section(folder)}
