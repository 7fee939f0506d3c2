"""Why a frame gives no shift."""

from __future__ import annotations

from enum import Enum, auto


class MismatchKind(Enum):
    """The reasons for a flag that code has to tell apart."""

    NO_PEAK = auto()  # nothing in it correlates with the template
    OTHER_SPECIMEN = auto()  # it matched at first, and then more frames agreed on another field of view
    OTHER = auto()


class Unusable(Exception):
    """This frame holds nothing to track. The message is the reason for its flag."""

    def __init__(self, reason: str, kind: MismatchKind = MismatchKind.OTHER) -> None:
        super().__init__(reason)
        self.kind = kind
