"""Every command, flag and setting that the manual shows is one that the product accepts."""

import re
import shlex
from contextlib import suppress
from functools import cache
from itertools import groupby

import pytest
from cyclopts import MissingArgumentError

from dhproxy.cli import main as dhproxy
from dhproxy.cli.common.shell import build_app
from dhproxy.server.config.loading import load
from dhproxy.server.config.settings import PER_ROUTE, SPECS, flag_of
from loadgen.cli import main as loadgen
from tests.docs.manual import PAGES, ROOT, commands, spans, tokens
from tests.docs.settings_table import with_current_tables

PROGRAMS = {"dhproxy": dhproxy.COMMANDS, "loadgen": loadgen.COMMANDS}
OTHER_PROGRAMS_FLAGS = {"--trusted-host", "--memory", "--set", "--checkout"}
"""pip's, the benchmarks' and the soak's."""
ORIGIN = {"origin": "http://127.0.0.1:8000"}
CONFIGURATION = (ROOT / "docs/configuration.md").read_text()


@cache
def app(program):
    return build_app(program, "", PROGRAMS[program])


@cache
def all_flags():
    flags = {"--help", "--version"}
    for program, table in PROGRAMS.items():
        for name in table:
            _, (*_, command), _ = app(program).parse_commands(name.split())
            flags.update(*(argument.names for argument in command.assemble_argument_collection()))
    return flags


def calls(line):
    """The words of each call of our programs in a line of shell."""
    if not re.search(r"\b(dhproxy|loadgen) ", line):
        return
    lexer = shlex.shlex(line.replace("${n}", "1"), posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    for _, group in groupby(lexer, lambda word: set(word) <= set(lexer.punctuation_chars)):
        if (words := list(group))[0] in PROGRAMS:
            yield words


def parse(program, *words):
    return app(program).parse_args(words, print_error=False, exit_on_error=False)[1].kwargs


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse(page):
    lines = [command.text for token in tokens(page) for command in commands(token)]
    for words in (words for line in lines for words in calls(line)):
        given = parse(*words)
        if words[1] == "serve" and "config" not in given:
            flags = {name: v if isinstance(v, list) else str(v) for name, v in given.items()}
            load(flags, {}, None)
    for words in (words for span in spans(page) for words in calls(span)):
        with suppress(MissingArgumentError):  # A sentence may name a command alone.
            parse(*words)


@pytest.mark.parametrize("page", PAGES)
def test_no_command_is_in_a_block_that_these_tests_pass_over(page):
    for token in tokens(page):
        if token.type == "fence" and token.info not in ("sh", "console"):
            assert not re.search(r"(?m)^(\$ )?(dhproxy|loadgen) [a-z]+ -", token.content)


@pytest.mark.parametrize("page", PAGES)
def test_flags_in_sentences_exist(page):
    named = {match[0] for span in spans(page) if (match := re.match(r"--[a-z][-\w]*", span))}
    assert named - all_flags() - OTHER_PROGRAMS_FLAGS == set()


@pytest.mark.parametrize("page", PAGES)
def test_settings_load(page, tmp_path):
    blocks = [token.content for token in tokens(page) if token.info == "toml"]
    lines = [span for span in spans(page) if re.fullmatch(r'\w\w+ = (["[].*|true|false)', span)]
    for text in blocks + [f'[[route]]\nhost = "a"\n{line}' for line in lines if _of_a_route(line)]:
        (tmp_path / "dhproxy.toml").write_text(text)
        load(ORIGIN, {}, tmp_path / "dhproxy.toml")
    assert {line.split()[0] for line in lines if not _of_a_route(line)} <= set(SPECS)


def _of_a_route(line):
    return line.split()[0] in (*PER_ROUTE, "strip_prefix")


def test_the_settings_tables_have_every_flag_with_its_default_and_its_help():
    assert set(re.findall(r"(?m)^\| \[?`(-[-\w]+)`", CONFIGURATION)) == set(map(flag_of, SPECS))
    assert with_current_tables(CONFIGURATION) == CONFIGURATION, (
        "python -m tests.docs.settings_table"
    )


def test_the_settings_tables_do_not_take_a_protocols_version_for_a_path():
    assert "Offer HTTP/2," in with_current_tables(CONFIGURATION)


def test_the_table_for_users_of_nginx_and_varnish_places_every_setting():
    table = CONFIGURATION.partition("## From nginx or Varnish")[2]
    ours = " ".join(line.rstrip("| ").rpartition("|")[2] for line in table.splitlines())
    assert set(SPECS) - set(re.findall(r"`(\w+)", ours)) == set()
