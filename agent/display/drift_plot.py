"""How the alignment has drifted from run to run."""

from __future__ import annotations

import io
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import matplotlib.style
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from agent.display.history import off_target_nm
from agent.display.words import printable
from agent.recording.journal import Entry
from agent.results import USUAL_NAMES

_STYLE: Any = ["default", "tableau-colorblind10", {"text.parse_math": False}]


def drift_plot(entries: Sequence[Entry], kind: str) -> bytes:
    """Returns a png, svg or pdf file of each aberration's distance from the target, as found and as left."""
    with matplotlib.style.context(_STYLE):
        figure = Figure((9, 7), 120, layout="constrained")
        panels: Any = figure.subplots(len(USUAL_NAMES), sharex=True)
        for axes, (name, usual) in zip(panels, USUAL_NAMES.items(), strict=True):
            for number, instrument in enumerate(dict.fromkeys(entry.instrument for entry in entries)):
                own = [entry for entry in entries if entry.instrument == instrument]
                found = [(e, e.initial_aberrations or ({} if e.moved else e.aberrations)) for e in own]
                for label, style, fill, series in (
                    ("as found", "o-", "full", found),
                    ("as left", "o", "none", [(e, e.aberrations) for e in own if e.moved]),
                ):
                    known = [(entry, values[name]) for entry, values in series if name in values]
                    times = [entry.time.astimezone().replace(tzinfo=None) for entry, _ in known]
                    sizes = [off_target_nm(entry, name, value) for entry, value in known]
                    if known:
                        label = f"{printable(instrument)}, {label}"
                        axes.plot(times, sizes, style, color=f"C{number}", fillstyle=fill, ms=4, lw=0.8, label=label)
            axes.set_yscale("symlog", linthresh=1)
            axes.yaxis.set_major_formatter("{x:g}")  # the usual labels need the mathtext that names must not get
            axes.set_ylim(0, 2 * max(1, axes.get_ylim()[1]))
            axes.set_ylabel(f"{usual.capitalize()} (nm)")
            axes.grid(alpha=0.3)
        if len(entries) == 1:  # Matplotlib would span four years
            only = entries[0].time.astimezone().replace(tzinfo=None)
            panels[-1].set_xlim(only - timedelta(hours=1), only + timedelta(hours=1))
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(panels[-1].xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
        panels[0].set_title("Distance from the target at each run", loc="left")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
        figure.savefig(file := io.BytesIO(), format=kind)
    return file.getvalue()
