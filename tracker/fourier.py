"""Real FFTs in float32 with reused plans, and FFTW's wisdom in the user's cache folder."""

from __future__ import annotations

import os
import threading
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np
import platformdirs
import pyfftw

from protocols.arrays import Complexes, Reals

PLANNING_LIMIT_S = 0.3
_SINGLE = 1  # pyFFTW keeps wisdom as (double, single, long double)
_PLANNING = threading.Lock()  # FFTW's wisdom must not be read while another thread plans


class Transform:
    """One direction of a real 2-D FFT between its own two arrays, unnormalised. Use it from one thread.

    With `columns`, only that many columns of the spectrum are transformed along y, and the others are of no use.
    """

    def __init__(self, shape: tuple[int, int], *, forward: bool, reused: bool = True, columns: int | None = None):
        self.image: Reals = pyfftw.empty_aligned(shape, np.float32)
        self.spectrum: Complexes = pyfftw.empty_aligned((shape[0], shape[1] // 2 + 1), np.complex64)
        plan = partial(
            pyfftw.FFTW,
            direction="FFTW_FORWARD" if forward else "FFTW_BACKWARD",
            flags=("FFTW_MEASURE" if reused else "FFTW_ESTIMATE",),
            planning_timelimit=PLANNING_LIMIT_S,
        )
        ends, wanted = (
            (self.image, self.spectrum) if forward else (self.spectrum, self.image),
            self.spectrum[:, :columns],
        )
        with _PLANNING:
            _load_wisdom()
            known = pyfftw.export_wisdom()[_SINGLE] if reused else b""
            self._plans = [plan(*ends, axes=(1,)), plan(wanted, wanted, axes=(0,))][:: 1 if forward else -1]
            if reused and len(learned := pyfftw.export_wisdom()[_SINGLE]) != len(known):
                _save_wisdom(learned)
        self.image[:], self.spectrum[:] = 0, 0

    def execute(self) -> None:
        for plan in self._plans:
            plan.execute()


def fast_size(least: int) -> int:
    """The next multiple of four with no prime factor above five."""
    size = least + -least % 4
    while 30**20 % size:
        size += 4
    return size


def wisdom_file() -> Path:
    return platformdirs.user_cache_path("tiltloop") / "fftwf-wisdom"


@cache
def _load_wisdom() -> None:
    # FFTW ignores wisdom that is damaged or from another build, and plans afresh.
    with suppress(OSError):
        pyfftw.import_wisdom((b"", wisdom_file().read_bytes(), b""))


def _save_wisdom(wisdom: bytes) -> None:
    with suppress(OSError):
        path = wisdom_file()
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(wisdom)
        unfinished.replace(path)
