"""The image-quality experiment of van Hulst et al. (arXiv 2601.20561), simulated. docs/measurements.md has its result.

Each method aligns the same misaligned columns. What it leaves is then imaged on one field of view, at one dose.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits
from virtual_run import align, residuals, served

from agent.config import Config
from agent.control.session import Job
from agent.quality import measure_ssnr
from agent.results import USUAL_NAMES
from protocols import Knob, Optics
from protocols.arrays import Pixels
from sim import Camera, Drift, Scenario, VirtualMicroscope
from tracker import track

State = dict[str, complex]  # the true defocus, astigmatism and coma
CONFIG = Config()
AUTOFOCUS_TILT = 0.003  # rad
AUTOFOCUS_ROUNDS = 5


class Watched(VirtualMicroscope):
    """Notes the truth at every exposure, for scoring."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.states: list[State] = []

    def state(self) -> State:
        return {name: value for name, value in self.truth().items() if name in USUAL_NAMES}

    def expose(self) -> Pixels:
        self.states.append(self.state())
        return super().expose()


@dataclass(frozen=True)
class Trial:
    states: list[State]  # after 0, 1, 2, ... frames, and what was decided from them
    confirmed: bool  # by the method's own word

    def after(self, frames: int | None) -> State:
        return self.states[-1] if frames is None else self.states[min(frames, len(self.states) - 1)]


def closed_loop(method: str, microscope: Watched) -> bool:
    with served(microscope) as address:
        return align(address, Job(CONFIG, method=method)).status == "converged"


def autofocus(microscope: Watched) -> bool:
    """Tilts of +, − and + along x, so that a steady drift cancels. It takes astigmatism along x for defocus."""
    description, optics = microscope.describe(), Optics()
    step = min(CONFIG.limits.defocus_step_nm, description.knobs[Knob.DEFOCUS].step)
    for _ in range(AUTOFOCUS_ROUNDS):
        frames = []
        for sign in (1, -1, 1):
            microscope.apply(replace(optics, probe_tilt=sign * AUTOFOCUS_TILT))
            frames.append(microscope.expose())
        microscope.apply(optics)
        first, middle, last = (shift.shift_x_px for shift in track(frames))
        if first is None or middle is None or last is None:
            return False
        apart_nm = ((first + last) / 2 - middle) * description.mode.pixel_size_nm
        defocus = apart_nm / (2 * AUTOFOCUS_TILT) - (description.cs_nm or 0) * AUTOFOCUS_TILT**2
        if abs(error := defocus - CONFIG.target.defocus_nm) < CONFIG.tolerance.defocus_nm:
            return True
        microscope.apply(optics := replace(optics, defocus=optics.defocus - float(np.clip(error, -step, step))))
    return False


METHODS: dict[str, Callable[[Watched], bool]] = {
    "Before": lambda _: False,
    "Autofocus": autofocus,
    "Zemlin": partial(closed_loop, "zemlin"),
    "Shifts": partial(closed_loop, "shift"),
    "Combined": partial(closed_loop, "combined"),
}


def attempt(method: Callable[[Watched], bool], specimen: str, seed: int) -> Trial:
    microscope = Watched(Scenario(seed, specimen, paced=False))
    confirmed = method(microscope)
    return Trial([*microscope.states, microscope.state()], confirmed)


def snr(specimen: str, states: Iterable[State]) -> float:
    """The stage stands still, and the camera has no fixed pattern, which would count as signal."""
    camera, still = Camera(gain_error=0, hot_pixel_fraction=0), Drift(0, 0, 0, 0, 0, 0, 0)
    microscope = VirtualMicroscope(Scenario(specimen=specimen, paced=False, camera=camera, drift=still))

    def images() -> Iterator[Pixels]:
        for state in states:
            microscope.set_aberrations(state)
            yield microscope.expose()

    return measure_ssnr(images(), camera.pixel_size_nm).snr


def row(specimen: str, trials: list[Trial], doses: list[int]) -> list[str]:
    off = np.array([list(residuals(trial.after(None), CONFIG).values()) for trial in trials])
    within = (off <= list(CONFIG.tolerance.by_name().values())).all(axis=1)
    frames = np.array([len(trial.states) - 1 for trial in trials])
    return [
        *(f"{np.median(nm):.{int(np.median(nm) < 10)}f} ({nm.max():.{int(nm.max() < 10)}f})" for nm in off.T),
        str(within.sum()),
        str(sum(trial.confirmed for trial in trials)),
        f"{np.median(frames):g} ({frames.max()})",
        *(f"{snr(specimen, (trial.after(dose) for trial in trials)):.3f}" for dose in (*doses, None)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--specimens", nargs="+", default=["carbon", "gold"], choices=["carbon", "gold", "crystal"])
    parser.add_argument("--doses", nargs="+", type=int, default=[7, 14, 21], help="in frames, for the SNR so far")
    options = parser.parse_args()
    if options.trials < 2 or min(options.doses) < 0:
        parser.error("the SNR needs at least two trials, and a dose cannot be negative")
    headings = [*(f"{usual.capitalize()} (nm)" for usual in USUAL_NAMES.values()), "Within tolerance", "Confirmed"]
    headings += ["Frames", *(f"SNR after {dose}" for dose in options.doses), "SNR at the end"]
    aligned = dict.fromkeys(USUAL_NAMES, 0j) | {"c20": complex(CONFIG.target.defocus_nm)}
    for specimen in options.specimens:
        print(f"\n| {specimen.capitalize()} | {' | '.join(headings)} |\n{'|---' * (len(headings) + 1)}|")
        for name, method in METHODS.items():
            print(f"{specimen}: {name}...", file=sys.stderr)
            trials = [attempt(method, specimen, seed) for seed in range(options.trials)]
            print(f"| {name} | {' | '.join(row(specimen, trials, options.doses))} |", flush=True)
        print(f"\nA perfect alignment has an SNR of {snr(specimen, [aligned] * options.trials):.3f}.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
