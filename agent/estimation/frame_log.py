"""What became of each frame."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from math import sqrt

from msgspec import UNSET

from agent.results import FrameResult
from protocols import Optics
from protocols.arrays import Reals
from tracker.flags import MismatchKind
from tracker.match import Match, Mismatch

RULED_OUT = "the filter rules out its shift: the beam had not settled, or the stage shook"


@dataclass
class FrameRecord:
    time_s: float
    optics: Optics
    found: Match | Mismatch
    exposed: bool = True  # as it was asked for
    outlier: bool = False
    residual: Reals | None = None

    @property
    def tilt(self) -> complex:
        return self.optics.probe_tilt

    @property
    def reason(self) -> str | None:
        """Why it is flagged, if it is."""
        return self.found.reason if isinstance(self.found, Mismatch) else RULED_OUT if self.outlier else None


class FrameLog:
    def __init__(self, pixel_size_nm: float) -> None:
        self._pixel_nm = pixel_size_nm
        self.entries: list[FrameRecord] = []
        self.begun_at = 0  # the measurement began again at this frame, without the earlier ones

    def good(self, since: int = 0) -> list[Match]:
        return [each.found for each in self.entries[since:] if isinstance(each.found, Match) and not each.outlier]

    def flagged_in_a_row(self) -> int:
        """At the end."""
        entries = self.entries[self.begun_at :]
        return next((k for k, each in enumerate(reversed(entries)) if not each.reason), len(entries))

    def commonest_reason(self, since: int = 0) -> str:
        return self.commonest_flag(since)[0]

    def commonest_flag(self, since: int = 0) -> tuple[str, MismatchKind]:
        """Returns its reason and its kind, among the frames from `since` on. The reason is empty if none is flagged."""
        flags = Counter(
            (each.reason, each.found.kind if isinstance(each.found, Mismatch) else MismatchKind.OTHER)
            for each in self.entries[since:]
            if each.reason
        )
        return flags.most_common(1)[0][0] if flags else ("", MismatchKind.OTHER)

    def flag_all(self, reason: str) -> None:
        """Flag every frame that the tracker found."""
        for each in self.entries:
            if isinstance(each.found, Match):
                each.found = Mismatch(each.reason or reason, each.found.peak)

    def result(self, index: int) -> FrameResult:
        """Shifts count from the first good frame."""
        entry = self.entries[index]
        found, reason = entry.found, entry.reason
        measured: dict[str, float] = {}
        if isinstance(found, Match):
            good = (each.found for each in self.entries if isinstance(each.found, Match) and not each.outlier)
            shift = (found.shift - next(good, found).shift) * self._pixel_nm
            sigma = sqrt(float(found.precision.covariance.trace()) / 2) * self._pixel_nm
            measured = {"shift_x_nm": shift.real, "shift_y_nm": shift.imag, "sigma_nm": sigma}
            if entry.residual is not None:
                measured["residual_x_nm"], measured["residual_y_nm"] = entry.residual.tolist()
        return FrameResult(
            index=index,
            time_s=entry.time_s,
            tilt_x_mrad=1e3 * entry.tilt.real,
            tilt_y_mrad=1e3 * entry.tilt.imag,
            peak=found.peak,
            flagged=reason is not None,
            reason=reason,
            ctf_nm=UNSET,  # only a finished fit gives it
            **measured,
        )
