"""How the alignment has drifted over runs and stops."""

from __future__ import annotations

import io
from collections.abc import Sequence
from datetime import datetime, timedelta
from math import ceil, log10
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from agent.display.history import labels
from agent.recording.journal import Entry
from agent.resolution import beam_tilt_mrad
from agent.results import Value, target_nm
from protocols.arrays import Reals

_STYLE: Any = ["default", "tableau-colorblind10", {"text.parse_math": False}]
MOST_MICROSCOPES = 3  # side by side
BAND_SIGMAS = 2


def drift_plot(entries: Sequence[Entry], kind: str) -> bytes:
    """Returns a png, svg or pdf file of each aberration as found and as left, with a column for each microscope."""
    by_label: dict[str, list[Entry]] = {}
    for label, entry in zip(labels(entries), entries, strict=True):
        if entry.aberrations or entry.initial_aberrations:
            by_label[label] = [*by_label.pop(label, []), entry]  # so that the latest microscope comes last
    shown = list(by_label.items())[-MOST_MICROSCOPES:]
    with matplotlib.style.context(_STYLE):
        figure = Figure((4 + 5 * len(shown), 7.5), 120, layout="constrained")
        columns: Any = figure.subplots(3, len(shown), sharex="col", squeeze=False).T
        for panels, (label, own) in zip(columns, shown, strict=True):
            _microscope(panels, label, own)
        if len(by_label) > len(shown):
            figure.suptitle(f"The latest {len(shown)} of {len(by_label)} microscopes; --instrument chooses others")
        figure.legend(*columns[0][1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(file := io.BytesIO(), format=kind)
    return file.getvalue()


def _microscope(panels: Any, label: str, entries: Sequence[Entry]) -> None:
    per_nm = next(filter(None, (beam_tilt_mrad(1.0, entry.cs_nm) for entry in reversed(entries))), None)
    _panel(panels[0], entries, "c20", "Defocus from the target (nm)", 1.0)
    _panel(panels[1], entries, "c22", "Astigmatism (nm)", 1.0)
    _panel(panels[2], entries, "c31", "Beam tilt (mrad)" if per_nm else "Coma (nm)", per_nm or 1.0)
    panels[0].set_title(label, loc="left")
    if len(entries) == 1:  # Matplotlib would span four years
        panels[-1].set_xlim(_time(entries[0]) - timedelta(hours=1), _time(entries[0]) + timedelta(hours=1))
    panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(panels[-1].xaxis.get_major_locator()))  # type: ignore[no-untyped-call]


def _panel(axes: Any, entries: Sequence[Entry], name: str, title: str, scale: float) -> None:
    """The axis is logarithmic beyond most of what was left, so that a far start does not flatten the night."""
    left = [(each, each.aberrations[name]) for each in entries if name in each.aberrations and not each.undone]
    found = [(each, each.initial_aberrations[name]) for each in entries if name in each.initial_aberrations]
    size, reach = 4 if len(entries) < 100 else 1.5, 0.0
    for part, axis in enumerate("x" if name == "c20" else "xy"):
        colour = "0.25" if name == "c20" else f"C{part}"
        times, values, sigmas = _series(left, name, part, scale)
        band = BAND_SIGMAS * sigmas
        axes.plot(times, values, "o-", color=colour, ms=size, lw=0.8, label=f"{axis} as left, ± {BAND_SIGMAS} sigma")
        axes.fill_between(times, values - band, values + band, color=colour, alpha=0.2, lw=0)
        if len(times) == 1:
            axes.errorbar(times, values, band, color=colour, alpha=0.4)
        reach = max(reach, float(np.quantile(np.abs(values) + band, 0.9)) if times else 0.0)
        axes.plot(
            *_series(found, name, part, scale)[:2], "x", color=colour, ms=size, alpha=0.6, label=f"{axis} as found"
        )
    linear, widest = float(f"{1.5 * (reach or scale):.0e}"), max(map(abs, axes.get_ylim()))
    if widest > 2 * linear:
        axes.set_yscale("symlog", linthresh=linear, linscale=1.5)
        ticks = np.array([linear / 2, *linear * 10.0 ** np.arange(ceil(log10(widest / linear)) + 1)])
        axes.set_yticks([*-ticks, 0, *ticks])
        axes.yaxis.set_major_formatter("{x:g}")  # the usual labels need the mathtext that names must not get
        widest *= 1.5
    axes.set_ylim(-widest, widest)
    axes.set_ylabel(title)
    axes.grid(alpha=0.3)


def _series(
    known: Sequence[tuple[Entry, Value]], name: str, part: int, scale: float
) -> tuple[list[datetime], Reals, Reals]:
    off = np.array([value.value - target_nm(name, entry.target_defocus_nm or 0.0) for entry, value in known], complex)
    sigmas = np.array([value.sigmas for _, value in known], complex)
    return [_time(entry) for entry, _ in known], scale * off.view(float)[part::2], scale * sigmas.view(float)[part::2]


def _time(entry: Entry) -> datetime:
    return entry.time.astimezone().replace(tzinfo=None)
