"""The figure of reproduce_paper.py: the patterns, their cost against frame, and predicted against realised sigmas."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agent.paper.design.pattern import Design
from protocols.arrays import Reals

# Okabe and Ito's, which colour-blind readers tell apart.
COLOURS = ("#E69F00", "#999999", "#56B4E9", "#009E73", "#D55E00")


def draw(path: Path, patterns: dict[str, Design], sigmas: dict[str, tuple[Reals, Reals]], states: list[str]) -> None:
    figure = Figure(figsize=(11, 8), dpi=82, layout="constrained")
    top, middle, bottom = figure.subfigures(3, height_ratios=(2.35, 2.9, 2.75))
    panels = top.subplots(1, len(patterns), sharex=True, sharey=True)
    for axes, (name, design) in zip(panels, patterns.items(), strict=True):
        dots = axes.scatter(*np.transpose(design.tilts_mrad), c=range(design.frames), s=14)
        axes.set(title=name, xlabel="tilt x (mrad)", xlim=(-11, 11), ylim=(-11, 11))
    panels[0].set_ylabel("tilt y (mrad)")
    top.colorbar(dots, ax=panels, label="frame", shrink=0.8, pad=0.01)
    _costs(*middle.subplots(1, 2, width_ratios=(2, 1)), patterns)
    _sigmas(bottom.subplots(), sigmas, states)
    figure.savefig(path)


def _costs(whole: Axes, end: Axes, patterns: dict[str, Design]) -> None:
    for (name, design), colour in zip(patterns.items(), COLOURS, strict=True):
        for axes in (whole, end):
            axes.plot(design.cost_by_frame, color=colour, label=name)
    for axes in (whole, end):
        axes.plot(design.frames - 1, design.lower_bound, "k_", markersize=12, label="Lower bound")
    whole.set(yscale="log", xlabel="frame", ylabel="cost tr(W·P)", title="Predicted cost")
    whole.legend(frameon=False, fontsize="small")
    end.set(xlabel="frame", xlim=(design.frames - 12, design.frames), title="The last frames")
    end.set_ylim(0.97 * design.lower_bound, 1.4 * design.lower_bound)
    end.ticklabel_format(axis="y", scilimits=(0, 0))


def _sigmas(axes: Axes, sigmas: dict[str, tuple[Reals, Reals]], states: list[str]) -> None:
    places, width = np.arange(len(states)), 0.85 / len(sigmas)
    for offset, ((predicted, realised), colour) in enumerate(zip(sigmas.values(), COLOURS, strict=True)):
        beside = places + (offset - (len(sigmas) - 1) / 2) * width
        axes.bar(beside, realised, width, color=colour)
        axes.plot(beside, predicted, "k.", markersize=4)
    axes.set_xticks(places, [_label(states, index) for index in range(len(states))])
    axes.set(yscale="log", ylabel="sigma over the prior's", xlim=(-0.6, len(states) - 0.4))
    axes.set_title("Realised (bars) and predicted (dots) sigma at the last frame, on simulated shifts")


def _label(states: list[str], index: int) -> str:
    name = states[index]
    parts = ("x", "y") if name.startswith("drift") else ("re", "im")
    return name if states.count(name) == 1 else f"{name}\n{parts[name in states[:index]]}"
