"""The options and the score sheet of a series of runs from successive seeds."""

from __future__ import annotations

import argparse

import numpy as np
from virtual_run import residuals

from agent.config import Config
from agent.results import USUAL_NAMES, Result
from sim import Camera


def trial_parser(description: str | None, *, optics: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    if optics:
        parser.add_argument("--preset", default="uncorrected")
        parser.add_argument("--size", type=int, default=512)
    return parser


def seeds_and_camera(options: argparse.Namespace) -> tuple[range, Camera]:
    return range(options.first_seed, options.first_seed + options.seeds), Camera(shape=(options.size, options.size))


class Scores:
    """By run, in nm and in the order of `USUAL_NAMES`."""

    def __init__(self, config: Config, *, measure_only: bool = False) -> None:
        self._config, self._measure_only = config, measure_only
        self.held = 0
        self.frames: list[int] = []
        self._left: list[list[float]] = []
        self._errors: list[list[float]] = []
        self._sigmas: list[list[float]] = []

    def add(self, result: Result, truth: dict[str, complex]) -> tuple[str, str]:
        """In words: the true residuals, and the failure if it is one."""
        off, tolerance = residuals(truth, self._config), self._config.tolerance.by_name()
        good = not result.exit_code and (self._measure_only or all(off[name] <= tolerance[name] for name in off))
        self.held += good
        self.frames.append(len(result.frames))
        self._left.append(list(off.values()))
        if result.aberrations:
            found = {name: result.aberrations[name] for name in USUAL_NAMES}
            self._errors.append([abs(value.value - truth[name]) for name, value in found.items()])
            self._sigmas.append([np.hypot(value.sigma_re_nm, value.sigma_im_nm) for value in found.values()])
        return f"off by {np.round(self._left[-1], 1).tolist()} nm", "" if good else f"  FAILED: {result.message}"

    def print_summary(self) -> None:
        if not self._errors:
            return
        realised, predicted = (np.sqrt(np.mean(np.square(each), axis=0)) for each in (self._errors, self._sigmas))
        median, worst = np.median(self._left, axis=0), np.max(self._left, axis=0)
        for k, usual in enumerate(USUAL_NAMES.values()):
            print(
                f"{usual}: off by {median[k]:.2f} nm (median), {worst[k]:.2f} nm (worst); "
                f"error {realised[k]:.2f} nm rms, {realised[k] / predicted[k]:.2f} times the predicted"
            )
