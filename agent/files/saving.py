"""Output files: refused before the work if they cannot be written, and never left half written."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from agent.files.recording_names import MANIFEST, NAMES
from protocols.errors import BadInput
from protocols.replacing import replace_file


def check_output_path(path: Path, inputs: Iterable[Path], suffixes: Sequence[str] = (".json", ".csv")) -> None:
    try:
        if path.is_dir() or path.suffix.lower() not in suffixes:
            raise BadInput(f"{path}: name an output file that ends in {' or '.join(suffixes)}")
        if not path.parent.is_dir():
            raise BadInput(f"{path}: the folder {path.parent} does not exist; create it first")
        if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise BadInput(f"{path}: may not be written; choose another place")
        for given in inputs if path.exists() else ():
            if given.exists() and given.samefile(path):
                raise BadInput(f"{path}: would overwrite the input {given}; choose another name")
            if given.exists() and _is_part_of_recording(path, given):
                raise BadInput(f"{path}: would overwrite a part of the recording {path.parent}; choose another name")
    except OSError as error:
        raise BadInput(f"{path}: cannot be written: {error.strerror}") from error


def _is_part_of_recording(path: Path, given: Path) -> bool:
    """`given` may be a recording's folder, or one of its files."""
    folder = given if given.is_dir() else given.parent
    return path.name in NAMES and folder.samefile(path.parent) and (folder / MANIFEST).exists()


def save_bytes(path: Path, content: bytes) -> None:
    """An older file of this name survives a failure."""
    target = path.resolve()
    draft = target.with_name(f".tiltloop-{os.getpid()}.part")
    try:
        if path.exists() and not path.is_file():  # a pipe or a device is written to, not replaced
            path.write_bytes(content)
        else:
            draft.write_bytes(content)
            replace_file(draft, target)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise BadInput(f"{path}: cannot be written: {error.strerror}") from error
