"""A few frames in, what moved their image out. No optics is assumed, only that the drift is smooth."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from agent.estimation.observation import Observation
from protocols import NoEstimate
from tracker import track

DRIFT_ORDER = 2


class Unmeasured(NoEstimate):
    """One series of frames failed. Another try, or another tilt or focus, may not."""


@dataclass(frozen=True)
class Regression:
    slopes: list[complex]  # nm of shift per unit of each column
    leverage: list[float]  # one sigma of each slope's parts, per nm of noise
    noise_nm: float  # of one shift, per axis, from the residuals
    signal_nm: float  # the rms shift that the columns explain


def regress(frames: Sequence[Observation], columns: ArrayLike, pixel_size_nm: float) -> Regression:
    """`columns` has a row for each frame."""
    _require_none([frame.problem for frame in frames])
    found = track(frame.pixels for frame in frames if frame.pixels is not None)
    _require_none([each.reason for each in found])
    shifts = pixel_size_nm * np.array([complex(each.shift_x_px or 0, each.shift_y_px or 0) for each in found])
    causes, times = np.asarray(columns, float), np.array([frame.time_s - frames[0].time_s for frame in frames])
    if not (np.diff(times) > 0).all():
        raise Unmeasured("the frames' times do not increase")
    design = np.column_stack([causes, np.vander(times / times[-1], DRIFT_ORDER + 1)])
    solver, count = np.linalg.pinv(design), causes.shape[1]
    fitted = solver @ shifts
    residuals = shifts - design @ fitted
    return Regression(
        slopes=fitted[:count].tolist(),
        leverage=np.linalg.norm(solver[:count], axis=1).tolist(),
        noise_nm=float(np.linalg.norm(residuals) / np.sqrt(2 * (len(frames) - design.shape[1]))),
        signal_nm=float(np.std(causes @ fitted[:count])),
    )


def _require_none(reasons: Sequence[str | None]) -> None:
    if flagged := Counter(filter(None, reasons)):
        raise Unmeasured(f"{flagged.total()} of {len(reasons)} frames were flagged: {flagged.most_common(1)[0][0]}")
