"""The look that every figure of the lab shares."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

_MARKERS = "os^vDPX"
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # Names are users' text.
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "legend.frameon": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Build and render figures inside this."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def rendered(figure: Figure, format: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=format, dpi=100)
    return file.getvalue()


def line_style(n: int) -> dict[str, Any]:
    """For the nth of several named lines."""
    return {"color": matplotlib.colormaps["tab10"](n % 10), "marker": _MARKERS[n % len(_MARKERS)]}


def short(name: str) -> str:
    """The end of a path or of a class's name says the most."""
    return name if len(name) <= 28 else f"…{name[-27:]}"
