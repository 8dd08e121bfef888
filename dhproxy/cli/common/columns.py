"""Plain tables that are never wrapped or cut, however long or wide, and interpret no markup."""

from collections.abc import Sequence

from rich.cells import cell_len

from dhproxy.cli.common.shell import printable


def print_columns(rows: Sequence[Sequence[str]], align: str) -> None:
    """`align` has a `<` or a `>` for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(_pad, row, widths, align)).rstrip())


def _pad(cell: str, width: int, side: str) -> str:
    gap = " " * (width - cell_len(cell))
    return cell + gap if side == "<" else gap + cell
