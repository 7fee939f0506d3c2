"""The three methods on the simulator's named labs, at equal dose. docs/measurements.md has the result."""

from __future__ import annotations

import argparse

import numpy as np
from compare_methods import Trial, Watched
from msgspec.structs import replace
from threadpoolctl import threadpool_limits
from virtual_run import align, residuals, served

from agent.config import Config
from agent.control.session import Job
from agent.estimation.observation import METHODS
from agent.labs import Lab, lab_config
from sim import named_scenario


def attempt(lab: Lab, config: Config, method: str, seed: int) -> Trial:
    microscope = Watched(replace(named_scenario(lab), seed=seed, paced=False, real_pauses=False))
    with served(microscope) as address:
        result = align(address, Job(config, method=method))
    return Trial([*microscope.states, microscope.state()], result.status == "converged")


def row(trials: list[Trial], config: Config, dose: int) -> list[str]:
    tolerances = list(config.tolerance.by_name().values())
    so_far, at_end = (
        np.array([list(residuals(each.after(at), config).values()) for each in trials]) for at in (dose, None)
    )
    false = sum(each.confirmed and bool((off > tolerances).any()) for each, off in zip(trials, at_end, strict=True))
    return [
        " / ".join(f"{nm:.{int(nm < 10)}f}" for nm in np.median(so_far, axis=0)),
        str((so_far <= tolerances).all(axis=1).sum()),
        f"{sum(each.confirmed for each in trials)}" + f" ({false} falsely)" * bool(false),
        f"{np.median([len(each.states) - 1 for each in trials]):g}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--labs", nargs="+", type=Lab, default=[lab for lab in Lab if lab is not Lab.GOLD_FOIL])
    parser.add_argument("--dose", type=int, default=14, help="in frames")
    options = parser.parse_args()
    print(f"| Lab | Method | Left after {options.dose} frames (nm) | Within tolerance by then | Confirmed | Frames |")
    print("|---" * 6 + "|")
    for lab in options.labs:
        for method in METHODS:
            trials = [attempt(lab, lab_config(lab), method, seed) for seed in range(options.trials)]
            print(f"| {lab} | `{method}` | {' | '.join(row(trials, lab_config(lab), options.dose))} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
