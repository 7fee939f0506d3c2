"""Putting a new file in the place of an old one, so that a reader never sees half of either."""

from __future__ import annotations

import time
from pathlib import Path

_PAUSES_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)


def replace_file(draft: Path, target: Path) -> None:
    """Renames `draft` to `target`. Windows refuses that while a reader or a virus scanner has either open."""
    for pause_s in _PAUSES_S:
        try:
            draft.replace(target)
        except PermissionError:
            time.sleep(pause_s)
        else:
            return
    draft.replace(target)
