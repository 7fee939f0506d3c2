"""The diagonal of the paper's W, from the `[weights]` table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from agent.results import USUAL_NAMES
from protocols.arrays import Reals
from protocols.errors import BadInput

OTHERS = "others"


def state_weights(names: Sequence[str], table: Mapping[str, float] | None) -> Reals:
    """One weight per state, summing to one. A state that `table` leaves out gets its `others`, or else zero."""
    aliases = {usual: name for name, usual in USUAL_NAMES.items() if name in names}
    known = [*aliases, *dict.fromkeys(names), OTHERS]
    given: dict[str, float] = {}
    for key, weight in (table or {OTHERS: 1.0}).items():
        if key not in known:
            raise BadInput(f"unknown key weights.{key}; the keys for this model are {', '.join(known)}")
        name = aliases.get(key, key)
        if name in given:
            raise BadInput(f"weights.{name} and weights.{USUAL_NAMES[name]} are the same aberration; keep one")
        given[name] = weight
    weights: Reals = np.array([given.get(name, given.get(OTHERS, 0.0)) for name in names], float)
    if not weights.any():
        raise BadInput(f"every weight is zero; give a state a positive weight, or set weights.{OTHERS} = 1")
    return weights / float(weights.sum())
