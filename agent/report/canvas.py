"""The figures' look, and their way into the page. Nothing here needs a display."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import imsave

from protocols.arrays import Reals

# Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#7b8794"
DPI = 160
PANEL_INCHES = 3.3  # at this width its text is readable on a phone, and three fit beside each other on a desktop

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


@dataclass(frozen=True)
class Plot:
    """One picture of the report. The page sets them in as many columns as the screen allows."""

    alt: str
    draw: Callable[[Axes], None]
    is_image: bool = False  # it has no axes


def render(draw: Callable[[Figure], None], inches: tuple[float, float], kind: str = "png", dpi: int = DPI) -> bytes:
    """In our own style, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure(inches, dpi)
        draw(figure)
        file = io.BytesIO()
        figure.savefig(file, format=kind, pil_kwargs={"quality": 88} if kind == "jpeg" else None)
    return file.getvalue()


def figure_uri(draw: Callable[[Figure], None], inches: tuple[float, float], kind: str = "png") -> str:
    return _uri(render(draw, inches, kind), kind)


def draw_plot(figure: FigureBase, plot: Plot) -> None:
    axes = figure.add_subplot()
    axes.set_position((0.0, 0.0, 1.0, 0.91) if plot.is_image else (0.21, 0.16, 0.76, 0.73))
    if plot.is_image:
        axes.set_axis_off()
        axes.set_anchor("NW")
    plot.draw(axes)


def plot_uri(plot: Plot) -> str:
    height, kind = (PANEL_INCHES / 0.91, "jpeg") if plot.is_image else (0.85 * PANEL_INCHES, "png")
    return figure_uri(lambda figure: draw_plot(figure, plot), (PANEL_INCHES, height), kind)


def picture_uri(greys: Reals) -> str:
    file = io.BytesIO()
    imsave(file, greys, vmin=0, vmax=1, cmap="gray", format="png", origin="upper")
    return _uri(file.getvalue(), "png")


def _uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
