"""Text for CSV files that people open in a spreadsheet, where `=1+1` would run as a formula."""

import re

_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+@-])")
_NUMBER = re.compile(r"-[0-9]+(?:\.[0-9]+)?")


def cell(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would run it. `uncell` is the inverse."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def uncell(text: str) -> str:
    return text[1:] if text.startswith("'") and cell(text[1:]) == text else text
