"""The figures' look, and their way into the page. Nothing here needs a display."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.image import imsave

from protocols.arrays import Reals

# Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#7b8794"
WIDTH_INCHES, DPI = 10.0, 130

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # spares a pass over every label to place the title
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "legend.frameon": False,
    "lines.markersize": 4,
    "text.parse_math": False,
}


def render(draw: Callable[[Figure], None], height_inches: float, kind: str = "png", dpi: int = DPI) -> bytes:
    """In our own style, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure((WIDTH_INCHES, height_inches), dpi)
        draw(figure)
        file = io.BytesIO()
        figure.savefig(file, format=kind, pil_kwargs={"quality": 88} if kind == "jpeg" else None)
    return file.getvalue()


def figure_uri(draw: Callable[[Figure], None], height_inches: float, kind: str = "png") -> str:
    return _uri(render(draw, height_inches, kind), kind)


def picture_uri(greys: Reals) -> str:
    file = io.BytesIO()
    imsave(file, greys, vmin=0, vmax=1, cmap="gray", format="png", origin="upper")
    return _uri(file.getvalue(), "png")


def _uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
