"""recording.json: the format's version, and what was known before the first frame."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path

import msgspec

from agent.estimation.observation import Setup
from agent.recording import layout
from agent.results import Pair, Record, pair, to_json
from protocols import BadInput, Description, Optics
from protocols.settings import read_text

VERSION = 1


class _Versioned(Record, frozen=True):
    version: int


class Manifest(_Versioned, frozen=True):
    started: datetime
    setup: Setup
    description: Description
    optics_before: Optics  # in the microscope's own units
    address: str | None = None  # None for a driver in the agent's own process


def encode_manifest(manifest: Manifest) -> bytes:
    return to_json(manifest, encode_point)


def read_manifest(folder: Path) -> Manifest:
    path = folder / layout.MANIFEST
    if not folder.is_dir():
        raise BadInput(f"{folder}: is not a folder; name one that `tiltloop run --record` wrote")
    if not path.exists():
        inner = next(folder.glob(f"*/{layout.MANIFEST}"), None)
        remedy = f"name one inside it, such as {inner.parent}" if inner else "`tiltloop run --record DIR` writes one"
        raise BadInput(f"{folder}: is not a recording, as it has no {layout.MANIFEST}; {remedy}")
    text = read_text(path)
    try:
        version = msgspec.json.decode(text, type=_Versioned).version
        if version > VERSION:
            raise BadInput(f"{path}: has format version {version} and this tiltloop reads up to {VERSION}; upgrade it")
        manifest = msgspec.json.decode(text, type=Manifest, dec_hook=decode_point)
    except (msgspec.DecodeError, RecursionError) as error:
        raise BadInput(f"{path}: is damaged ({error}); copy the recording again") from error
    if min(manifest.setup.voltage_kv, manifest.setup.pixel_size_nm) <= 0:
        raise BadInput(f"{path}: is damaged (the voltage or the pixel size is not positive); copy the recording again")
    return manifest


def encode_point(number: complex) -> Pair | float:
    """For complex numbers, and for NumPy's floats."""
    return pair(number) if isinstance(number, complex) else float(number)


def decode_point(_: type, stored: object) -> complex:
    point = msgspec.convert(stored, Pair | float)
    return complex(*point) if isinstance(point, tuple) else complex(point)
