"""What the trials that use only tiltloop's public interface share."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

from agent.results import Result

NAMES = ("c20", "c22", "c31")


@contextmanager
def own_home() -> Iterator[Path]:
    """So that the user's journal and site file stay apart."""
    with TemporaryDirectory(prefix="tiltloop-trial-") as folder, mock.patch.dict(os.environ, TILTLOOP_HOME=folder):
        yield Path(folder)


def off_target(truth: Mapping[str, complex], target_defocus_nm: float) -> np.ndarray:
    """The true errors of defocus, astigmatism and coma, in nm."""
    return np.abs([truth["c20"] - target_defocus_nm, truth["c22"], truth["c31"]])


def in_sigmas(result: Result, truth: Mapping[str, complex]) -> dict[str, float]:
    """The true error over the reported sigma: the rms of each aberration's parts."""
    ratios = {}
    for name in NAMES:
        if found := result.aberrations.get(name):
            error = found.value - truth[name]
            parts = [error.real / found.sigma_re_nm] + ([] if name == "c20" else [error.imag / found.sigma_im_nm])
            ratios[name] = rms(parts)
    return ratios


def rms(values: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values else float("nan")


def slashed(values: Sequence[float] | np.ndarray, form: str = ".1f") -> str:
    return " / ".join(format(each, form) for each in values)


def memory_mb(field: str) -> float:
    """Of this process, on Linux: "VmRSS" now, or "VmHWM" at its peak."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e6
