"""A watch's folder, which holds one numbered recording for each measurement."""

from __future__ import annotations

import shutil
from pathlib import Path

from agent.recording import layout
from agent.recording.recorder import require_new
from protocols import BadInput


def numbered(folder: Path) -> list[Path]:
    """Returns the numbered subfolders, the oldest first."""
    try:
        found = [path for path in folder.iterdir() if len(path.name) >= 6 and path.name.isdecimal()]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise BadInput(f"{folder}: cannot be read: {error.strerror}") from error
    return sorted(found, key=lambda path: int(path.name))


class NumberedRecordings:
    """Continues an earlier watch's numbering. Any other folder must be new or empty, or `BadInput` is raised."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._bytes: dict[Path, int] = {}
        if not numbered(folder):
            require_new(folder)

    def next(self) -> Path:
        """Returns the folder for the next measurement, which does not exist yet."""
        last = max((int(path.name) for path in numbered(self._folder)), default=0)
        return self._folder / f"{last + 1:06d}"

    def prune(self, most_bytes: float) -> None:
        """Deletes the oldest recordings until the rest fit. The newest always stays. Raises `OSError`."""
        ours = [path for path in numbered(self._folder) if (path / layout.MANIFEST).exists() and not path.is_symlink()]
        self._bytes = {path: self._bytes.get(path) or _size(path) for path in ours}
        total = sum(self._bytes.values())
        for path in ours[:-1]:
            if total <= most_bytes:
                break
            shutil.rmtree(path)
            total -= self._bytes.pop(path)


def _size(folder: Path) -> int:
    return sum(path.lstat().st_size for path in folder.iterdir())
