"""The cost of whole 5760 × 4092 frames in `agent.estimate`, against OpenCV's phase correlation of one such frame.

It needs the extra `benchmark`, and Linux. It exits with 1 if a frame costs more than that call, or the run over 1 GB.
"""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from scoring import NAMES, memory_mb, own_home, slashed

from agent.results import Result

ROWS, COLUMNS = 4092, 5760
PIXEL_NM = 0.083
DOSE = 2.0  # electrons a pixel
TILT_MRAD = 8.0
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
MOST_MB = 1000


def enlarged(binned: np.ndarray) -> np.ndarray:
    """By padding the spectrum. Any local interpolation would add false detail, which moves the wrong way."""
    from scipy import fft

    spectrum, half = fft.rfft2(binned, norm="forward"), (len(binned) - 1) // 2
    padded = np.zeros((ROWS, spectrum.shape[1]), np.complex64)
    padded[: half + 1], padded[-half:] = spectrum[: half + 1], spectrum[-half:]
    return fft.irfft2(padded, (ROWS, COLUMNS), norm="forward")


def write_frames(folder: Path, count: int, binning: int) -> tuple[dict[str, object], dict[str, complex]]:
    """Returns the arguments of `agent.estimate`, and the truth.

    The simulator renders binned frames, which are enlarged before they get their shot noise.
    """
    from protocols import Optics
    from sim import VirtualMicroscope, named_scenario

    lab, rng = named_scenario("wide-camera"), np.random.default_rng(0)
    shape, clean = (ROWS // binning, COLUMNS // binning), {"gain_error": 0, "hot_pixel_fraction": 0}
    camera = replace(
        lab.camera, shape=shape, pixel_size_nm=PIXEL_NM * binning, dose_per_pixel=DOSE, shot_noise=False, **clean
    )
    microscope = VirtualMicroscope(replace(lab, camera=camera, real_pauses=False))
    microscope.set_aberrations({"c20": -1200})
    tilts = TILT_MRAD * np.sqrt(np.arange(count) % 4 / 3) * np.exp(1j * GOLDEN_ANGLE * np.arange(count))
    description, times_s = microscope.describe(), []
    for number, tilt in enumerate(tilts):
        microscope.apply(Optics(probe_tilt=1e-3 * tilt))
        microscope.wait(description.settle_s)
        mean = enlarged(microscope.expose())
        np.save(folder / f"{number:05}.npy", rng.poisson(mean.clip(0)).astype(np.uint8))
        times_s.append(microscope.now())
    arguments = {
        "tilts_mrad": np.c_[tilts.real, tilts.imag],
        "times_s": times_s,
        "voltage_kv": description.mode.voltage_kv,
        "pixel_size_nm": description.mode.pixel_size_nm / binning,
        "cs_mm": description.cs_nm / 1e6,
    }
    return arguments, microscope.truth()


def estimate(folder: Path, arguments: dict[str, object]) -> tuple[Result, float, float]:
    """Returns the result, its CPU time in s without reading the files, and this process's peak memory in MB."""
    from agent import estimate

    reading_s = 0.0

    def frames() -> Iterator[np.ndarray]:
        nonlocal reading_s
        for path in sorted(folder.glob("*.npy")):
            start_s = time.thread_time()
            frame = np.load(path).astype(np.uint16)  # as a camera delivers it
            reading_s += time.thread_time() - start_s
            yield frame

    start_s = time.process_time()
    result = estimate(frames(), **arguments)
    return result, time.process_time() - start_s - reading_s, memory_mb("VmHWM")


def opencv_s(folder: Path) -> float:
    """The least CPU time of three calls."""
    import cv2

    cv2.setNumThreads(1)
    first, second = (np.load(path).astype(np.float32) for path in sorted(folder.glob("*.npy"))[:2])
    times_s = []
    for _ in range(3):
        start_s = time.process_time()
        cv2.phaseCorrelate(first, second)
        times_s.append(time.process_time() - start_s)
    return min(times_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=30)
    parser.add_argument("--rendered-binning", type=int, choices=(2, 4), default=4, help="2 is finer, and slower")
    options = parser.parse_args()
    if options.frames < 2:
        parser.error("--frames must be at least 2")
    with own_home() as folder:
        arguments, truth = write_frames(folder, options.frames, options.rendered_binning)
        peer_s = opencv_s(folder)
        # A new process, so that its memory holds nothing of the simulator's or of OpenCV's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            result, cpu_s, peak_mb = pool.submit(estimate, folder, arguments).result()
    ratio = cpu_s / options.frames / peer_s
    print(f"A frame: {cpu_s / options.frames:.2f} s, which is {ratio:.2f} of phaseCorrelate's {peer_s:.2f} s")
    print(f"Peak memory for {options.frames} frames: {peak_mb:.0f} MB")
    if result.status != "measured":
        sys.exit(f"No estimate, so this is not the cost of one: {result.message}")
    errors = [abs(result.aberrations[name].value - truth[name]) for name in NAMES]
    print(f"True errors {slashed(errors)} nm, sigmas {slashed([result.aberrations[name].sigma for name in NAMES])} nm")
    sys.exit(ratio > 1 or peak_mb > MOST_MB)


if __name__ == "__main__":
    main()
