"""How long a collection waits for a stop, beyond its exposures, as ratios to peers in the same run.

Start: from launching `tiltloop focus` to its first exposure, against importing numpy, scipy.linalg and pyfftw.
Return: from the last frame of a warm stop to the return of `focus()`, against OpenCV's phase correlation of two frames.
It needs the extra `benchmark`, and exits 1 if a ratio passes its bound.
"""

from __future__ import annotations

import argparse
import os
import random
import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from msgspec.structs import replace
from virtual_run import served

import agent
from protocols.arrays import Pixels
from sim import Scenario, VirtualMicroscope
from sim.labs import LABS

START_BOUND, RETURN_BOUND = 1.5, 5.0
SHAPE = (1022, 1440)
TARGET_NM = -1000


class Timed(VirtualMicroscope):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.began_s: list[float] = []
        self.ended_s = 0.0

    def expose(self) -> Pixels:
        self.began_s.append(time.perf_counter())
        pixels = super().expose()
        self.ended_s = time.perf_counter()
        return pixels


def microscope(shape: tuple[int, int]) -> Timed:
    lab = LABS["cryo-300kv"]
    return Timed(replace(lab, seed=1, real_pauses=False, camera=replace(lab.camera, shape=shape)))


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def start_ratio(repeats: int) -> float:
    column, ours, theirs = microscope((256, 256)), [], []
    peer = [sys.executable, "-c", "import numpy, scipy.linalg, pyfftw"]
    with served(column) as address:
        command = [sys.executable, "-m", "agent", "focus", "--connect", address, "--publish", "tcp://127.0.0.1:0"]
        for _ in range(repeats):
            theirs.append(seconds(lambda: subprocess.run(peer, check=True)))
            taken, start = len(column.began_s), time.perf_counter()
            subprocess.run([*command, "--target-defocus-nm", str(TARGET_NM)], capture_output=True)
            ours.append(column.began_s[taken] - start)
    print(f"Start   {median(ours):.2f} s to the first exposure; the imports take {median(theirs):.2f} s")
    return median(ours) / median(theirs)


def return_ratio(repeats: int) -> float:
    column, heights, ours, theirs, frames = microscope(SHAPE), random.Random(1), [], [], []
    pair = np.random.default_rng(1).random((2, *SHAPE), np.float32)
    with served(column) as address, agent.connect(address, target_defocus_nm=TARGET_NM) as connection:
        for stop in range(repeats + 1):
            result = connection.focus()
            late_s = time.perf_counter() - column.ended_s
            if result.exit_code:
                raise SystemExit(f"a stop failed: {result.message}")
            if stop:  # the first is cold
                ours.append(late_s)
                frames.append(len(result.frames))
            theirs += [seconds(lambda: cv2.phaseCorrelate(*pair)) for _ in range(3)]
            column.move_stage(heights.uniform(-1000, 1000))
    print(
        f"Return  {median(ours):.3f} s after the last of {median(frames):g} frames; OpenCV takes {median(theirs):.3f} s"
    )
    return median(ours) / median(theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", choices=["start", "return"])
    options, missed = parser.parse_args(), False
    cv2.setNumThreads(1)
    with TemporaryDirectory() as home:
        os.environ |= {"TILTLOOP_HOME": home, "OPENBLAS_NUM_THREADS": "1"}
        for name, measure, bound in (("start", start_ratio, START_BOUND), ("return", return_ratio, RETURN_BOUND)):
            if options.only in (None, name):
                print(f"        a ratio of {(ratio := measure(options.repeats)):.2f}, and the bound is {bound:g}")
                missed |= ratio > bound
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
