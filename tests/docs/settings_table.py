"""Writes the manual's tables of settings from the help of `dhproxy serve`.

    python -m tests.docs.settings_table

A flag keeps any link that it has in the manual.
"""

import re
from pathlib import Path

from dhproxy.server.config.settings import SPECS, flag_of

PAGE = Path(__file__).parents[2] / "docs" / "configuration.md"
_TABLE = re.compile(
    r"(?ms)^(### ([^\n]+)\n.*?\| Flag \| Default \| Meaning \|\n[-|]+\n)(?:\|[^\n]*\n)*"
)
_CODE = re.compile(r"(?<![\w/])--?[a-zA-Z][-\w]*|[-\w]+\*|\w+=[\w:]+|(?<!\w)/\w+/?(?!\w)")


def with_current_tables(page):
    links = dict(re.findall(r"(?m)^\| \[`(-[-\w]+)`\]\(([^)]*)\)", page))

    def row(flag, spec):
        name = f"[`{flag}`]({links[flag]})" if flag in links else f"`{flag}`"
        meaning = _CODE.sub(r"`\g<0>`", spec.help.removesuffix("."))
        return f"| {name} | {spec.default or ''} | {meaning} |\n".replace("|  |", "| |")

    def table(match):
        specs = [(name, spec) for name, spec in SPECS.items() if spec.group == match[2]]
        return match[1] + "".join(row(flag_of(name), spec) for name, spec in specs)

    return _TABLE.sub(table, page)


if __name__ == "__main__":
    PAGE.write_text(with_current_tables(PAGE.read_text()))
