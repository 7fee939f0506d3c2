"""What runs and stops have learned of a column: one small file for each microscope and mode."""

from __future__ import annotations

import hashlib
import zlib
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from agent.estimation.observation import CarriedState
from agent.recording.appending import write_whole
from agent.recording.manifest import decode_point, encode_point
from protocols import BadInput, Description, Mode, Optics
from protocols.home import home

VERSION = 1
ROUNDING = 1e-6  # of a correlation


@dataclass(frozen=True)
class Learned:
    instrument: str
    address: str | None
    mode: Mode
    units: str  # names the calibration by which `state` is in true units
    left: Optics  # in the microscope's own units
    unix_time_s: float
    state: CarriedState


class _Versioned(msgspec.Struct, frozen=True):
    version: int


class _File(_Versioned, frozen=True):
    crc32: int  # of `learned`: one wrong digit would be a confident wrong correction
    learned: msgspec.Raw


def learned_path(description: Description, address: str) -> Path:
    mode = description.mode
    numbers = (f"{each:.4g}" for each in (mode.voltage_kv, mode.magnification, mode.pixel_size_nm))
    key = msgspec.json.encode([description.name, address, mode.name, mode.camera, *numbers])
    return home() / "learned" / f"{hashlib.sha256(key).hexdigest()[:16]}.json"


def save_learned(path: Path, learned: Learned) -> None:
    """Raises `OSError`."""
    content = msgspec.json.encode(learned, enc_hook=encode_point)
    write_whole(path, msgspec.json.encode(_File(VERSION, zlib.crc32(content), msgspec.Raw(content))))


def load_learned(path: Path) -> Learned | None:
    """Returns None if there is no such file. Raises `BadInput` if it cannot be used."""
    try:
        content = path.read_bytes()
        if (version := msgspec.json.decode(content, type=_Versioned).version) > VERSION:
            problem = f"has format version {version}, and this tiltloop reads up to {VERSION}"
        elif (file := msgspec.json.decode(content, type=_File)).crc32 != zlib.crc32(bytes(file.learned)):
            problem = "is damaged (its checksum is wrong)"
        else:
            return msgspec.json.decode(file.learned, type=Learned, dec_hook=decode_point)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        problem = f"cannot be read: {error.strerror}"
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        problem = f"is damaged ({error})"
    raise BadInput(f"{path} {problem}")


def is_gaussian(state: CarriedState) -> bool:
    """Whether its numbers are a mean and a covariance. A state that a prior fixes may have no variance."""
    size = len(state.state_nm)
    if [len(row) for row in state.covariance_nm2] != [size] * size or not size:
        return False
    covariance = np.array(state.covariance_nm2, float)
    numbers = [*state.state_nm, *state.levels.values(), *(each for row in state.noise_nm2 for each in row)]
    variances = covariance.diagonal()
    if not (np.isfinite(numbers).all() and np.isfinite(covariance).all() and variances.min() >= 0 < variances.max()):
        return False
    sigmas = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = covariance / sigmas / sigmas[:, None]
    return bool(np.abs(correlation - correlation.T).max() < ROUNDING and np.linalg.eigvalsh(correlation)[0] > -ROUNDING)
