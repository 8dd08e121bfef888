"""The flags that set up the paper's model."""

from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.common.shell import COUNT
from dhproxy.errors import InputError
from dhproxy.lab.paper.simulator import check_initial

K_FLAG = Parameter.combine(COUNT, Parameter(name="-k", help="How many pages the cache holds."))
Z_FLAG = Parameter.combine(COUNT, Parameter(name="-Z", help="How many steps a fetch takes."))
Initial = Annotated[
    str,
    Parameter(
        metavar="PAGES",
        show_default=False,
        help="The pages cached at the start, oldest first, such as a,b,c.",
    ),
]


def parse_initial(text: str, k: int) -> list[str]:
    pages = [page.strip() for page in text.split(",")] if text else []
    if "" in pages:
        raise InputError(f"--initial {text!r} has an empty name; write it as a,b,c")
    return check_initial(pages, k)
