"""Drawing with matplotlib without touching its global state, or reading users' text as TeX."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

BLUE, RED, GREY = "#2563a8", "#c62f2f", "#6b7280"
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",  # The browser draws the text, so any script is legible.
    "svg.hashsalt": "cqrspark",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
}


@contextmanager
def drawing(width: float, height: float) -> Iterator[Any]:
    """Yield a matplotlib figure of this size in inches, with our style in force in the block."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure((width, height), layout="constrained")


def picture(figure: Any, kind: str) -> bytes:
    """Return the figure as the bytes of an "svg" or "png" file. Call it inside `drawing`."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def label_text(text: str, most: int = 44) -> str:
    """Turn text into one line of at most `most` characters, all of which XML can hold."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    return line if len(line) <= most else line[: most - 1] + "…"
