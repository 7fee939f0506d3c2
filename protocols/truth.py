"""The file in which a simulated microscope leaves its true aberrations, for scoring. They are never on the wire."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path

from protocols.errors import BadInput
from protocols.replacing import replace_file


def write_truth(path: Path, aberrations: Mapping[str, complex]) -> None:
    """A reader never sees half of it."""
    partial = path.parent / f"{path.name}.partial"
    try:
        partial.write_text(json.dumps({name: [c.real, c.imag] for name, c in aberrations.items()}))
        replace_file(partial, path)
    except OSError as error:
        raise BadInput(f"{path}: cannot be written: {error.strerror}") from error


def read_truth(path: Path) -> dict[str, complex]:
    return {name: complex(*value) for name, value in json.loads(path.read_text()).items()}
