"""Calibration and then the closed loop, from many seeds: the maps' true errors, the frames and the true residuals.

These are the runs of `tiltloop demo --miscalibrated --seed N`, or with --de-twin those of `--microscope de-twin`.
"""

from __future__ import annotations

import asyncio
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from msgspec.structs import replace
from threadpoolctl import threadpool_limits
from trials import Scores, trial_parser
from virtual_run import align, served

from agent.calibration.procedure import calibrate
from agent.config import Config
from agent.control.session import Job
from agent.events import EventStream
from agent.labs import Lab, lab_config
from agent.microscope.calibration_file import Calibration, Calibrations
from protocols import Driver, Knob, NoEstimate
from protocols.client import Client, run_async
from protocols.drivers.detwin import DeTwin
from protocols.truth import read_truth
from sim import VirtualMicroscope, named_scenario


def calibration_of(address: str, config: Config) -> Calibration:
    async def run() -> Calibration:
        async with Client.connect(address) as client:
            return await calibrate(client, config, EventStream(), asyncio.Event())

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
    parser = trial_parser(__doc__, optics=False)
    parser.add_argument("--lab", type=Lab, choices=list(Lab), default=Lab.CRYO_300KV)
    parser.add_argument("--specimen", help="ours, or one of de-twin's presets")
    parser.add_argument("--de-twin", choices=["ideal", "realistic"], help="instead of our simulator")
    options = parser.parse_args()
    config = Config() if options.de_twin else lab_config(options.lab)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    specimen = {"specimen": options.specimen} if options.specimen else {}
    scores, spent, maps = Scores(config), [], []
    for seed in seeds:
        with TemporaryDirectory() as folder:
            file = Path(folder, "truth.json")
            scenario = replace(named_scenario(options.lab), seed=seed, miscalibrated=True, paced=False, **specimen)
            microscope: Driver = (
                DeTwin(seed, True, options.de_twin == "realistic", file, **specimen)
                if options.de_twin
                else VirtualMicroscope(scenario, file)
            )
            with served(microscope) as address:
                try:
                    found = () if options.de_twin == "ideal" else (calibration_of(address, config),)
                except NoEstimate as error:
                    print(f"seed {seed}: FAILED: {error}", flush=True)
                    continue
                result = align(address, Job(config, calibrations=Calibrations(file, found) if found else None))
            off, failure = scores.add(result, read_truth(file))
        spent.append(sum(each.frames for each in found))
        line = f"seed {seed}: {spent[-1]} + {len(result.frames)} frames, {off}"
        if isinstance(microscope, VirtualMicroscope):
            maps.append(map_errors(found[0], microscope))
            line += f", tilt map off by {maps[-1]['probe_tilt'][0]:.3f} %, wait {found[0].settle_s:g} s"
        print(line + failure, flush=True)
    print(f"{scores.held} of {len(seeds)} hold")
    if not spent:
        return
    for title, counts in (("calibration", spent), ("run", scores.frames)):
        print(f"frames of a {title}: median {np.median(counts):g}, most {max(counts)}")
    scores.print_summary()
    for name in maps[0] if maps else ():
        pairs = np.array([each[name] for each in maps])
        error, stated = np.sqrt(np.mean(pairs**2, axis=0))
        print(f"{name} map: off by {error:.3f} % rms, {pairs[:, 0].max():.3f} % at worst; stated {stated:.3f} %")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
