"""How a pattern is to be found. Free of numerics, so that the command line can import it at no cost."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from protocols.errors import BadInput

# The paper's greedy pattern: 1,000 starts, of which 100 are warm.
DEFAULT_HORIZON, DEFAULT_STARTS, STARTS_PER_WARM_START = 1, 1000, 10
MAX_HORIZON, MAX_STARTS = 100, 100_000  # together about 1 GB


class SearchMethod(StrEnum):
    SEQUENCE = "sequence"
    HORIZON = "horizon"
    LISSAJOUS = "lissajous"
    RANDOM = "random"


@dataclass(frozen=True)
class Search:
    method: SearchMethod
    horizon: int
    starts: int
    warm_starts: int
    seed: int

    @staticmethod
    def of(
        method: SearchMethod | None = None,
        horizon: int | None = None,
        starts: int | None = None,
        warm_starts: int | None = None,
        seed: int = 0,
    ) -> Search:
        """Fills in the defaults. Any setting of the receding horizon selects that method."""
        receding = (horizon, starts, warm_starts) != (None, None, None)
        method = method or (SearchMethod.HORIZON if receding else SearchMethod.SEQUENCE)
        if receding and method != SearchMethod.HORIZON:
            raise BadInput(f"--horizon, --starts and --warm-starts belong to --method horizon, not to {method}")
        starts = starts or DEFAULT_STARTS
        if warm_starts is None:
            warm_starts = starts // STARTS_PER_WARM_START
        if warm_starts > starts:
            raise BadInput(f"--warm-starts {warm_starts} is more than the {starts} starts that they are part of")
        return Search(method, horizon or DEFAULT_HORIZON, starts, warm_starts, seed)
