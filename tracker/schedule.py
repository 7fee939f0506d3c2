"""When stored frames are measured again. The cost per frame stays constant, however long the series."""

from __future__ import annotations

from collections.abc import Sequence

from tracker.match import Match, Mismatch

WINDOW = 128  # up to this many frames, all are stored
KEPT = 48  # beyond it, this many outlast a refit
GROWN = 10  # frames; a template of more changes little with each new one
MOST_FINAL_PASSES = 4
SETTLED_SIGMAS = 1.5  # rms; a pass that moves the shifts by less leaves the next one a tenth of that to do


def refit_is_due(frames: int, at_last_refit: int) -> bool:
    growth = 2 if at_last_refit < GROWN else 3
    return frames > 1 and frames >= min(growth * at_last_refit, at_last_refit + WINDOW - KEPT)


def have_settled(before: Sequence[Match | Mismatch | None], after: Sequence[Match | Mismatch | None]) -> bool:
    """Whether a pass has left the same frames good, and their shifts much where they were."""
    pairs = list(zip(before, after, strict=True))
    if any(isinstance(old, Match) != isinstance(new, Match) for old, new in pairs):
        return False
    good = [(old, new) for old, new in pairs if isinstance(old, Match) and isinstance(new, Match)]
    moved = sum(abs(new.shift - old.shift) ** 2 for old, new in good)
    return bool(moved <= SETTLED_SIGMAS**2 * sum(new.covariance.trace() for _, new in good))
