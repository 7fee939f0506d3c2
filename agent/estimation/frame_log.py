"""What became of each frame. It is the one place that says whether a frame is good."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from msgspec.structs import replace

from agent.estimation.observation import Observation
from agent.results import FrameResult, pair

RECENT = 60  # frames: the checks look no further back, so their cost does not grow
NO_PEAK = "no correlation peak: the specimen is out of view, or has too little contrast"
DARK = "it is far darker than the other frames: the tilted beam may have missed the aperture"
RULED_OUT = "the filter rules out its shift: the beam had not settled, or the stage shook"
CONTRADICTED = "it is one of several that together contradict their tilts"
OTHER_SPECIMEN = "it does not show the specimen of the other frames"


class FrameLog:
    def __init__(self) -> None:
        self.entries: list[FrameResult] = []

    def open(self, observation: Observation) -> None:
        x, y = pair(1e3 * observation.optics.probe_tilt)
        self.entries.append(FrameResult(len(self.entries), observation.time_s, x, y))

    def note(self, index: int, **fields: object) -> None:
        self.entries[index] = replace(self.entries[index], **fields)

    def flag(self, indices: Iterable[int], reason: str | None) -> None:
        for index in indices:
            self.note(index, flagged=reason is not None, reason=reason)

    @property
    def recent(self) -> list[FrameResult]:
        return self.entries[-RECENT:]

    def flagged_in_a_row(self) -> int:
        """At the end."""
        recent = self.recent
        return next((k for k, each in enumerate(reversed(recent)) if not each.flagged), len(recent))

    def tilt_ceiling(self, failures: int = 1) -> float:
        """In rad. A beam that leaves the view, or an aperture, spoils the large tilts only."""
        matched = [size_of_tilt(each) for each in self.recent if each.peak]
        good = max(matched, default=0.0)
        failed = (size_of_tilt(each) for each in self.recent[-20:] if each.reason in (NO_PEAK, DARK))
        beyond = [each for each in failed if each > 1.05 * good]
        least = min(beyond) if len(beyond) >= failures else float("inf")
        return max(0.4 * least, (good * least) ** 0.5 if good else 0.0)


def size_of_tilt(frame: FrameResult) -> float:
    return 1e-3 * abs(complex(frame.tilt_x_mrad, frame.tilt_y_mrad))


def commonest_reason(frames: Iterable[FrameResult]) -> str:
    reasons = Counter(each.reason for each in frames if each.reason)
    return reasons.most_common(1)[0][0] if reasons else ""
