"""Frame in to estimate out, beside OpenCV, scikit-image and a bare FFT, on the same simulated frames.

Times are one thread's CPU time, and the contenders take turns at the whole series. Needs the `benchmark` extra.
"""

from __future__ import annotations

import argparse
import time
import tracemalloc
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import cv2
import numpy as np
import pyfftw
from skimage.registration import phase_cross_correlation
from threadpoolctl import threadpool_limits

from agent.config import Config
from agent.estimation.estimator import Estimator
from agent.estimation.observation import Observation, Setup
from agent.estimation.result import add_frames, result_of
from protocols import Optics
from protocols.arrays import Pixels
from sim import Camera, Scenario, Start, VirtualMicroscope

CONFIG, SETUP = Config(), Setup(300.0, 0.2, 2.7e6, method="combined")
OURS, PEER = "tiltloop", "cv2.phaseCorrelate"
MAX_TILT, RAMP_FRAMES, GOLDEN_ANGLE = 10e-3, 15, 2.39996


def expose(specimen: str, side: int, count: int) -> tuple[list[Observation], np.ndarray]:
    """The frames of a ramped spiral, and their true shifts in px."""
    camera = Camera(shape=(side, side), gain_error=0, hot_pixel_fraction=0)  # the peers would lock on a fixed pattern
    scenario = Scenario(1, specimen, paced=False, start=Start(c20_nm=-600), camera=camera)
    microscope, observations, shifts = VirtualMicroscope(scenario), [], []
    for k in range(count):
        tilt = complex(MAX_TILT * min(1, k / RAMP_FRAMES) * (0.5 if k % 3 == 2 else 1) * np.exp(1j * GOLDEN_ANGLE * k))
        microscope.apply(replace(microscope.read(), probe_tilt=tilt))
        microscope.wait(microscope.describe().settle_s)
        observations.append(Observation(microscope.now(), Optics(tilt), microscope.expose()))
        shifts.append(microscope.true_shift / SETUP.pixel_size_nm)
    return observations, np.array(shifts)


@contextmanager
def timed(times: list[float]) -> Iterator[None]:
    start = time.thread_time()
    yield
    times.append(1e3 * (time.thread_time() - start))


def peers(first: Pixels) -> dict[str, Callable[[Pixels], complex | None]]:
    """Each is given float32, its fastest type, and measures against the first frame. OpenCV windows in place."""
    window = cv2.createHanningWindow(first.shape[::-1], cv2.CV_32F)
    fft = pyfftw.builders.rfft2(first.copy(), planner_effort="FFTW_MEASURE", threads=1)
    return {
        PEER: lambda frame: complex(*cv2.phaseCorrelate(first.copy(), frame, window)[0]),
        "  without its window": lambda frame: complex(*cv2.phaseCorrelate(first, frame)[0]),
        "scikit-image": lambda frame: complex(*phase_cross_correlation(frame, first, upsample_factor=20)[0][::-1]),
        "one pyFFTW real FFT": lambda _: fft.execute(),
    }


def race(observations: list[Observation], true_px: np.ndarray, rounds: int) -> None:
    rivals = peers(observations[0].pixels.astype(np.float32))
    times, shifts = defaultdict(list), {}
    for _ in range(rounds):
        estimator = Estimator(CONFIG, SETUP)
        for observation in observations:
            with timed(times[OURS]):
                estimator.add(observation)
        frames = result_of(estimator, Optics()).frames
        shifts[OURS] = [complex(each.shift_x_nm, each.shift_y_nm) / SETUP.pixel_size_nm for each in frames]
        for name, rival in rivals.items():
            shifts[name] = []
            for observation in observations:
                frame = observation.pixels.astype(np.float32)
                with timed(times[name]):
                    shifts[name].append(rival(frame))
    unit = np.median(times[PEER])
    for name, taken in times.items():
        median, p99 = np.percentile(taken, [50, 99])
        error = "" if shifts[name][0] is None else f"{np.std(shifts[name] - true_px):9.3f}"
        print(f"  {name:24} {median:9.2f} {p99:9.2f} {median / unit:9.3f} {error}")
    for method in ("combined", "shift"):
        mean = cost_ms(observations, 1, replace(SETUP, method=method))
        print(f"  {'mean, ' + method:24} {mean:9.2f} {'':9} {mean / unit:9.3f}", flush=True)


def cost_ms(observations: list[Observation], repeats: int, setup: Setup = SETUP) -> float:
    times: list[float] = []
    for _ in range(repeats):
        with timed(times):
            add_frames(observations, CONFIG, setup)
    return float(np.median(times)) / len(observations)


def heap_mb(observations: list[Observation]) -> float:
    """Each frame is copied as it is wanted, as if read from a file."""
    tracemalloc.start()
    add_frames((replace(each, pixels=each.pixels.copy()) for each in observations), CONFIG, SETUP)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[512, 1024, 4096])
    parser.add_argument("--specimens", nargs="+", default=["carbon", "gold"])
    parser.add_argument("--frames", type=int, default=60)
    options = parser.parse_args()
    print(f"{'':26} median ms    p99 ms  ÷ OpenCV  error px")
    for specimen in options.specimens:
        for side in options.sides:
            observations, true_px = expose(specimen, side, options.frames)
            print(f"{specimen}, {side}², {len(observations)} frames; heap {heap_mb(observations):.0f} MB", flush=True)
            race(observations, true_px, rounds=max(1, 2048 // side))
        many, _ = expose(specimen, options.sides[0], 10 * options.frames)
        short, long = cost_ms(many[: options.frames], 5), cost_ms(many, 1)
        print(f"{specimen}, {options.sides[0]}²: ten times the frames cost {long / short:.2f} times as much per frame")


if __name__ == "__main__":
    cv2.setNumThreads(1)
    np.empty(30 << 20, np.uint8)  # glibc then keeps freed blocks of up to this size, which doubles OpenCV's speed
    with threadpool_limits(1):
        main()
