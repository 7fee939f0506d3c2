"""Calibration and then the closed loop, from many seeds: the maps' true errors, the frames and the true residuals.

These are the runs of `tiltloop demo --miscalibrated --seed N`, or with --de-twin those of `--microscope de-twin`.
"""

from __future__ import annotations

import argparse
import asyncio
import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits
from virtual_run import align, residuals, served

from agent.calibration.file import Calibration, Calibrations
from agent.calibration.procedure import calibrate
from agent.config import Config
from agent.control.session import Job
from agent.events import EventStream
from agent.results import USUAL_NAMES
from protocols import Driver, Knob, NoEstimate
from protocols.client import Client, run_async
from protocols.drivers.detwin import DeTwin
from sim import Camera, Scenario, VirtualMicroscope

CONFIG = Config()


def calibration_of(address: str) -> Calibration:
    async def run() -> Calibration:
        async with Client.connect(address) as client:
            return await calibrate(client, CONFIG, EventStream(), asyncio.Event())

    return run_async(run())


def map_errors(calibration: Calibration, microscope: VirtualMicroscope) -> dict[str, tuple[float, float]]:
    """By knob: the rms error of the map's elements against the focus scale, and the sigma it states, in percent."""
    errors, focus = {}, microscope.response(Knob.DEFOCUS).gain
    for name, response in calibration.behaviour().responses.items():
        true = microscope.response(Knob.BEAM_TILT if name == "probe_tilt" else Knob(name))
        unit = focus if "tilt" in name else 1 / focus
        misses = [abs(unit * true(response.gain.inverse(axis)) - axis) for axis in (1 + 0j, 1j)]
        errors[str(name)] = 100 * float(np.linalg.norm(misses)) / 2, 100 * response.error
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--specimen", help="ours, or one of de-twin's presets")
    parser.add_argument("--preset", default="uncorrected")
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--de-twin", choices=["ideal", "realistic"], help="instead of our simulator")
    options = parser.parse_args()
    tolerance, camera = CONFIG.tolerance.by_name(), Camera(shape=(options.size, options.size))
    specimen = {"specimen": options.specimen} if options.specimen else {}
    held, frames, spent, left, scores, maps = 0, [], [], [], [], []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        with TemporaryDirectory() as folder:
            file = Path(folder, "truth.json")
            scenario = Scenario(seed, preset=options.preset, miscalibrated=True, paced=False, camera=camera, **specimen)
            microscope: Driver = (
                DeTwin(seed, True, options.de_twin == "realistic", file, **specimen)
                if options.de_twin
                else VirtualMicroscope(scenario, file)
            )
            with served(microscope) as address:
                try:
                    found = () if options.de_twin == "ideal" else (calibration_of(address),)
                except NoEstimate as error:
                    print(f"seed {seed}: FAILED: {error}", flush=True)
                    continue
                result = align(address, Job(CONFIG, calibrations=Calibrations(file, found) if found else None))
            truth = {name: complex(*value) for name, value in json.loads(file.read_text()).items()}
        off = residuals(truth, CONFIG)
        held += (good := not result.exit_code and all(off[name] <= tolerance[name] for name in off))
        frames.append(len(result.frames))
        spent.append(sum(each.frames for each in found))
        left.append(list(off.values()))
        if values := [result.aberrations[name] for name in USUAL_NAMES if result.aberrations]:
            errors = [abs(value.value - truth[name]) for name, value in zip(USUAL_NAMES, values, strict=True)]
            scores.append([errors, [np.hypot(value.sigma_re_nm, value.sigma_im_nm) for value in values]])
        line = f"seed {seed}: {spent[-1]} + {frames[-1]} frames, off by {np.round(left[-1], 1).tolist()} nm"
        if isinstance(microscope, VirtualMicroscope):
            maps.append(map_errors(found[0], microscope))
            line += f", tilt map off by {maps[-1]['probe_tilt'][0]:.3f} %, wait {found[0].settle_s:g} s"
        print(line + ("" if good else f"  FAILED: {result.message}"), flush=True)
    print(f"{held} of {options.seeds} hold")
    if not scores:
        return
    for title, counts in (("calibration", spent), ("run", frames)):
        print(f"frames of a {title}: median {np.median(counts):g}, most {max(counts)}")
    realised, predicted = np.sqrt(np.mean(np.square(scores), axis=0))
    for k, usual in enumerate(USUAL_NAMES.values()):
        print(
            f"{usual}: off by {np.median(left, axis=0)[k]:.2f} nm (median), {np.max(left, axis=0)[k]:.2f} nm (worst); "
            f"error {realised[k] / predicted[k]:.2f} times the predicted"
        )
    for name in maps[0] if maps else ():
        pairs = np.array([each[name] for each in maps])
        error, stated = np.sqrt(np.mean(pairs**2, axis=0))
        print(f"{name} map: off by {error:.3f} % rms, {pairs[:, 0].max():.3f} % at worst; stated {stated:.3f} %")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
