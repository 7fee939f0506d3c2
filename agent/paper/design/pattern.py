"""From a config to a pattern with its cost and its distance from the best possible."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from agent.config import Config
from agent.paper.design.baselines import lissajous_points, random_points
from agent.paper.design.bound import relax
from agent.paper.design.horizon import receding_horizon
from agent.paper.design.information import InformationCost
from agent.paper.design.method import Search, SearchMethod
from agent.paper.design.problem import OnStage, Problem, even_times, silent
from agent.paper.design.sequence import whole_sequence
from agent.paper.kalman import BEYOND_PRECISION
from agent.results import Pair, Record
from protocols.arrays import Complexes, Reals
from protocols.errors import BadInput

MAX_PATTERN_FRAMES = 2000  # the relaxation holds a thousand numbers per frame, several times over
STEPS_PER_RAD = 1e10  # tilts are written to 1e-7 mrad, a ten-thousandth of the smallest limit allowed
AGREEMENT = 1e-4  # between the filter's cost and the information form's, or rounding has spoilt the certificate


class Design(Record, frozen=True):
    """The JSON document of `tiltloop design`."""

    method: str
    frames: int
    cost: float  # tr(W·P) at the last frame
    lower_bound: float
    gap: float  # cost / lower_bound − 1
    weights: dict[str, float]  # of each real component, by state name
    predicted_sigmas: dict[str, list[float]]  # by state name with its unit: real and imaginary part, or x and y
    cost_by_frame: list[float]
    tilts_mrad: list[Pair]
    times_s: list[float]
    warnings: list[str]


def design_pattern(config: Config, search: Search, progress: OnStage = silent) -> tuple[Complexes, Design]:
    """The tilts in rad, exactly as they were evaluated, and the account of them."""
    _require_length(config.pattern.frames)
    problem, rng = Problem.of(config), np.random.default_rng(search.seed)
    with _within_precision():
        relaxation = relax(problem, progress)
        match search.method:
            case SearchMethod.SEQUENCE:
                tilts = whole_sequence(problem, relaxation, rng, progress)
            case SearchMethod.HORIZON:
                tilts = receding_horizon(problem, search.horizon, search.starts, search.warm_starts, rng, progress)
            case SearchMethod.LISSAJOUS:
                tilts = problem.limits * lissajous_points(problem.frames)
            case SearchMethod.RANDOM:
                tilts = problem.limits * random_points(rng, problem.frames)
        tilts = _rounded_inwards(tilts)
        return tilts, _account(problem, tilts, search.method.value, relaxation.lower_bound, [])


def evaluate_pattern(config: Config, tilts: Complexes, times_s: Reals | None, progress: OnStage = silent) -> Design:
    """The account of someone else's tilts. Their number and their times replace the config's."""
    _require_length(len(tilts))
    problem = Problem.of(config, even_times(config, len(tilts)) if times_s is None else times_s)
    warnings = []
    if len(over := np.flatnonzero(np.abs(tilts) > problem.limits * (1 + 1e-3))):  # more than a table's rounding
        warnings.append(
            f"{len(over)} of {len(tilts)} tilts exceed the config's limit, first at frame {over[0]} "
            f"({1e3 * abs(tilts[over[0]]):.4g} mrad against {1e3 * problem.limits[over[0]]:.4g}); "
            "the lower bound allows those frames as much"
        )
    problem = replace(problem, limits=np.maximum(problem.limits, np.abs(tilts)))
    with _within_precision():
        return _account(problem, tilts, "table", relax(problem, progress).lower_bound, warnings)


def _require_length(frames: int) -> None:
    if frames > MAX_PATTERN_FRAMES:
        raise BadInput(f"a pattern of {frames} frames is too long; a design has at most {MAX_PATTERN_FRAMES}")


@contextmanager
def _within_precision() -> Iterator[None]:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise BadInput(BEYOND_PRECISION) from error


def _rounded_inwards(tilts: Complexes) -> Complexes:
    steps = tilts * (1 - 1e-12) * STEPS_PER_RAD  # off the rim, where a reader's own rounding could cross it
    rounded: Complexes = np.trunc(steps.real) / STEPS_PER_RAD + 1j * (np.trunc(steps.imag) / STEPS_PER_RAD)
    return rounded


def _account(problem: Problem, tilts: Complexes, method: str, lower_bound: float, warnings: list[str]) -> Design:
    variances, rows, names = problem.variances(tilts), problem.rows(tilts), problem.model.names
    costs = variances @ problem.weights
    cost = float(costs[-1])
    if not abs(InformationCost(problem)(rows.mT @ rows)[0] - cost) <= AGREEMENT * cost:
        raise FloatingPointError("the two forms of the cost disagree")
    if not 0 < lower_bound <= cost * (1 + AGREEMENT):
        raise FloatingPointError("the bound does not hold")
    sigmas: dict[str, list[float]] = {}
    for name, sigma in zip(names, np.sqrt(variances[-1]) * problem.model.scale, strict=True):
        sigmas.setdefault(_with_unit(name), []).append(float(sigma))
    lower_bound = min(float(lower_bound), cost)  # where the tilts make no difference, they differ by rounding
    return Design(
        method=method,
        frames=problem.frames,
        cost=cost,
        lower_bound=lower_bound,
        gap=cost / lower_bound - 1,
        weights=dict(zip(names, problem.weights.tolist(), strict=True)),
        predicted_sigmas=sigmas,
        cost_by_frame=costs.tolist(),
        tilts_mrad=[(round(1e3 * tilt.real, 12) + 0.0, round(1e3 * tilt.imag, 12) + 0.0) for tilt in tilts.tolist()],
        times_s=problem.times_s.tolist(),
        warnings=warnings,
    )


def _with_unit(name: str) -> str:
    """The state's key in `[prior]`."""
    return f"drift_nm_s{name.removeprefix('drift')}" if name.startswith("drift") else f"{name}_nm"
