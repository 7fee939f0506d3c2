"""Frames per second of the virtual microscope, beside one bare FFT of a frame, and each specimen's times at 512²."""

import time

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from sim import Camera, Sample, Scenario, VirtualMicroscope


def median_s(call, repeats=50):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return float(np.median(times))


def main():
    print("side  frames/s  in FFTs of a frame")
    for side in (128, 256, 512, 1024):
        frame_s = median_s(
            VirtualMicroscope(Scenario(specimen="gold", paced=False, camera=Camera(shape=(side, side)))).expose
        )
        wave = np.ones((side, side), np.complex64)
        print(f"{side:4}  {1 / frame_s:8.0f}  {frame_s / median_s(lambda wave=wave: fft.fft2(wave)):.0f}")
    print("\nspecimen  construction/ms  frame/ms")
    cases = {name: (name, Sample()) for name in ("gold", "film", "islands", "stain", "ice", "foil")}
    cases |= {"changing": ("film", Sample(change_per_frame=0.1)), "tilted": ("film", Sample(tilt_deg=45))}
    for name, (specimen, sample) in cases.items():
        start = time.process_time()
        microscope = VirtualMicroscope(Scenario(specimen=specimen, sample=sample, paced=False))
        print(f"{name:8}  {1e3 * (time.process_time() - start):15.0f}  {1e3 * median_s(microscope.expose, 20):8.0f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
