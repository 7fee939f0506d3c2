"""The folder that holds what tiltloop keeps between runs."""

from __future__ import annotations

import os
from pathlib import Path

from platformdirs import user_data_path


def home() -> Path:
    """Returns the folder that TILTLOOP_HOME names, or else the user's own. It may not exist yet."""
    named = os.environ.get("TILTLOOP_HOME")
    return Path(os.path.expanduser(named)) if named else user_data_path("tiltloop", appauthor=False)  # noqa: PTH111
