"""Repeats the tilt design experiments of van Hulst et al. (arXiv 2601.20561) on simulated shifts.

Prints the tables of docs/measurements.md and draws the paper's figures. Times are process CPU time.

    python scripts/reproduce_paper.py --out paper.png
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from paper_figure import draw
from threadpoolctl import threadpool_limits

from agent.config import Config, Noise, ProcessNoise, load_config
from agent.paper.design.baselines import random_points
from agent.paper.design.method import Search, SearchMethod
from agent.paper.design.pattern import Design, design_pattern
from agent.paper.design.problem import Problem
from agent.paper.kalman import Step, run_filter
from protocols.aberrations import basis
from protocols.arrays import Complexes, Reals

BENCHMARK = Path(__file__).with_name("design_benchmark.toml")
# The paper's table: (horizon, starts) to its seconds and its cost.
PAPER = {
    (1, 10): (37.1, 1.06e-2),
    (1, 100): (117.6, 9.60e-3),
    (1, 1000): (485.6, 9.33e-3),
    (2, 100): (140.3, 9.32e-3),
    (5, 1000): (2650.8, 9.63e-3),
    (10, 100): (912.4, 9.32e-3),
    (10, 1000): (7643.2, 9.12e-3),
}
GREEDY, LONGEST = (1, 1000), (10, 1000)
RANDOM_PATTERNS = 101
ANGLE_STEP = 1e-6  # rad, of the central difference that gives a shift from the wavefront


def timed(config: Config, search: Search) -> tuple[Design, float]:
    start = time.process_time()
    return design_pattern(config, search)[1], time.process_time() - start


def horizons_and_starts(config: Config) -> dict[tuple[int, int], Design]:
    found = {row: timed(config, Search.of(horizon=row[0], starts=row[1])) for row in PAPER}
    print("| Horizon | Starts | Seconds | The paper's | Cost | Gap | Over the last row | The paper's |")
    print("|---|---|---|---|---|---|---|---|")
    for row, (design, seconds) in found.items():
        print(
            f"| {row[0]} | {row[1]} | {seconds:.1f} | {PAPER[row][0]:.0f} | {design.cost:.3e} "
            f"| {100 * design.gap:.1f} % | {design.cost / found[LONGEST][0].cost:.3f} "
            f"| {PAPER[row][1] / PAPER[LONGEST][1]:.3f} |"
        )
    return {row: design for row, (design, _) in found.items()}


def median_random(config: Config) -> Design:
    problem = Problem.of(config)
    drawn = [random_points(np.random.default_rng(seed), problem.frames) for seed in range(RANDOM_PATTERNS)]
    seed = np.argsort([problem.cost(points * problem.limits) for points in drawn])[RANDOM_PATTERNS // 2]
    return design_pattern(config, Search.of(SearchMethod.RANDOM, seed=int(seed)))[1]


def realised_sigmas(problem: Problem, tilts: Complexes, trials: int) -> Reals:
    """The filter's RMS error per state, in the state's unit, over truths drawn from the prior.

    The shifts are the slope of the wavefront plus a parabola of drift, so they owe nothing to the filter's C and A.
    """
    model, times, rng = problem.model, problem.times_s, np.random.default_rng(0)
    along_x, along_y = (
        basis(model.order, tilts + h) - basis(model.order, tilts - h) for h in ANGLE_STEP * np.array([1, 1j])
    )
    slopes, observations, errors = (along_x + 1j * along_y) / (2 * ANGLE_STEP), model.observation(tilts), []
    for truth in rng.normal(size=(trials, model.size)) * model.scale:
        velocity, acceleration = truth[model.motion[0, 1:]] + 1j * truth[model.motion[1, 1:]]
        drift = velocity * times + acceleration * times**2 / 2
        shifts = truth[model.aberrations] @ slopes + 1j * truth[model.rotation] * tilts + drift
        measured = np.c_[shifts.real, shifts.imag] + rng.multivariate_normal([0, 0], problem.noise, len(times))
        steps = [
            Step(*parts, np.zeros((2, 2))) for parts in zip(problem.transitions, observations, measured, strict=True)
        ]
        gained = np.array([drift[-1], acceleration * times[-1], 0])
        truth[model.motion] += [gained.real, gained.imag]
        errors.append(run_filter(problem.prior, steps, problem.noise).filtered[-1].mean * model.scale - truth)
    return np.sqrt(np.mean(np.square(errors), axis=0))


def compare_patterns(problem: Problem, patterns: dict[str, Design], trials: int) -> dict[str, tuple[Reals, Reals]]:
    """Each pattern's predicted and realised sigmas, over the prior's."""
    print("\n| Pattern | Cost | Gap | Frames to the random pattern's final cost | Realised over predicted sigma |")
    print("|---|---|---|---|---|")
    sigmas = {}
    for name, design in patterns.items():
        tilts = 1e-3 * np.array(design.tilts_mrad) @ [1, 1j]
        predicted = np.sqrt(problem.variances(tilts)[-1])
        realised = realised_sigmas(problem, tilts, trials) / problem.model.scale
        reached = np.flatnonzero(np.array(design.cost_by_frame) <= patterns["Random"].cost)
        print(
            f"| {name} | {design.cost:.3e} | {100 * design.gap:.1f} % | {reached[0] + 1 if len(reached) else 'never'} "
            f"| {min(realised / predicted):.2f} to {max(realised / predicted):.2f} |"
        )
        sigmas[name] = predicted, realised
    return sigmas


def other_problems(config: Config) -> None:
    def pattern(**changes: float) -> Config:
        return replace(config, pattern=replace(config.pattern, **changes))

    problems = {
        "none": config,
        **{f"{frames} frames": pattern(frames=frames) for frames in (15, 20, 25, 30, 120, 600)},
        "20 frames, no ramp": pattern(frames=20, ramp_frames=0),
        **{f"limit {mrad} mrad": pattern(max_tilt_mrad=mrad) for mrad in (5, 20)},
        **{f"noise {nm} nm": replace(config, noise=Noise(shift_nm=nm)) for nm in (0.001, 0.1)},
        "weights on defocus, astigmatism and coma": replace(config, weights={"c20": 1, "c22": 1, "c31": 1}),
        "default process noise": replace(config, process_noise=ProcessNoise()),
    }
    print("\n| Change to the problem | Cost | Lower bound | Gap | Seconds |\n|---|---|---|---|---|")
    for name, changed in problems.items():
        design, seconds = timed(changed, Search.of())
        print(f"| {name} | {design.cost:.3e} | {design.lower_bound:.3e} | {100 * design.gap:.1f} % | {seconds:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("paper.png"), help="the figure")
    parser.add_argument("--trials", type=int, default=500, help="per pattern")
    arguments, config = parser.parse_args(), load_config(BENCHMARK)
    receding, problem = horizons_and_starts(config), Problem.of(config)
    patterns = {
        "Lissajous 3:2": design_pattern(config, Search.of(SearchMethod.LISSAJOUS))[1],
        "Random": median_random(config),
        "Greedy": receding[GREEDY],
        "Horizon 10": receding[LONGEST],
        "Whole sequence": design_pattern(config, Search.of())[1],
    }
    draw(arguments.out, patterns, compare_patterns(problem, patterns, arguments.trials), problem.model.names)
    other_problems(config)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
