"""The closed loop from many seeds: frames, true residuals, and realised over predicted errors.

These are the runs of `tiltloop demo --seed N`, unpaced. With --measure-only nothing is corrected.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from virtual_run import align, residuals, served

from agent.config import load_config
from agent.control.session import Job
from agent.results import USUAL_NAMES
from sim import Camera, Scenario, VirtualMicroscope


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--specimen", default="gold")
    parser.add_argument("--preset", default="uncorrected")
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--config", type=Path)
    parser.add_argument("--measure-only", action="store_true")
    options = parser.parse_args()
    config, camera = load_config(options.config), Camera(shape=(options.size, options.size))
    tolerance = config.tolerance.by_name()
    frames, firsts, left, errors, sigmas, failed = [], [], [], [], [], 0
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        microscope = VirtualMicroscope(Scenario(seed, options.specimen, options.preset, paced=False, camera=camera))
        with served(microscope) as address:
            result = align(address, Job(config, options.measure_only))
        truth = microscope.truth()
        off = residuals(truth, config)
        good = not result.exit_code and (options.measure_only or all(off[name] <= tolerance[name] for name in off))
        failed += not good
        frames.append(len(result.frames))
        firsts += [each.after_frame for each in result.corrections[:1]]
        left.append(list(off.values()))
        if result.aberrations:
            found = [result.aberrations[name] for name in USUAL_NAMES]
            errors.append([abs(value.value - truth[name]) for name, value in zip(USUAL_NAMES, found, strict=True)])
            sigmas.append([np.hypot(value.sigma_re_nm, value.sigma_im_nm) for value in found])
        print(
            f"seed {seed}: {frames[-1]} frames, {sum(each.flagged for each in result.frames)} flagged, "
            f"corrections after {[each.after_frame for each in result.corrections]}, "
            f"off by {np.round(left[-1], 1).tolist()} nm{'' if good else f'  FAILED: {result.message}'}",
            flush=True,
        )
    print(f"{options.seeds - failed} of {options.seeds} hold; frames: median {np.median(frames):g}, most {max(frames)}")
    if firsts:
        print(f"first correction after frame {min(firsts)} to {max(firsts)}")
    realised, predicted = (np.sqrt(np.mean(np.square(each), axis=0)) for each in (errors, sigmas))
    for k, usual in enumerate(USUAL_NAMES.values()):
        print(
            f"{usual}: off by {np.median(left, axis=0)[k]:.2f} nm (median), {np.max(left, axis=0)[k]:.2f} nm (worst); "
            f"error {realised[k]:.2f} nm rms, {realised[k] / predicted[k]:.2f} times the predicted"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
