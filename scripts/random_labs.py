"""Align random labs with `tiltloop run`, and score its verdicts and its sigmas against the truth.

The ranges in `draw_lab` were fixed before any estimator was tuned on them. Do not change them to improve a score.
"""

from __future__ import annotations

import argparse
import io
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits
from virtual_run import served

from agent.cli import app
from agent.config import Config, Target, Tolerance, to_toml
from agent.results import USUAL_NAMES, Result, distances
from protocols import TiltloopError
from sim import Beam, Camera, Drift, Knobs, Lens, Misalignment, Sample, Scenario, VirtualMicroscope
from sim.scenario import to_toml as scenario_toml

# Each kind of specimen: its share of the labs, the simulator's specimen, and the range of its thickness in nm.
KINDS = {
    "film": (0.22, "film", (5, 20)),
    "thick": (0.08, "film", (30, 60)),
    "islands": (0.15, "islands", (6, 15)),
    "stain": (0.13, "stain", (5, 12)),
    "foil": (0.10, "foil", (15, 35)),
    "tilted": (0.12, "film", (8, 20)),
    "changing": (0.10, "film", (8, 20)),
    "ice": (0.10, "ice", (8, 20)),
}
# Defocus, astigmatism and coma in nm, at 10 mrad and with enough dose.
TOLERANCES = {
    "film": (20, 5, 150),
    "thick": (30, 5, 300),
    "islands": (20, 5, 150),
    "stain": (50, 20, 700),
    "foil": (10, 5, 300),
    "tilted": (30, 10, 1500),
    "changing": (20, 5, 300),
    "ice": (20, 5, 150),
}
FAR_OFF = 0.08  # the chance of each imperfection being large


def draw_lab(seed: int, size: int = 512) -> tuple[Scenario, Config, str]:
    """The microscope of this seed with frames of `size`², the config that suits it, and its kind of specimen."""
    rng = np.random.default_rng([seed, 0x1AB5])

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def error(usual_sigma: float, large: tuple[float, float]) -> float:
        if rng.random() < FAR_OFF:
            return float(rng.uniform(*large) * rng.choice([-1, 1]))
        return float(rng.normal(0, usual_sigma))

    def vector(length: float) -> tuple[float, float]:
        angle = rng.uniform(0, 2 * np.pi)
        return float(length * np.cos(angle)), float(length * np.sin(angle))

    kind = str(rng.choice(list(KINDS), p=[share for share, _, _ in KINDS.values()]))
    _, specimen, thickness_nm = KINDS[kind]
    corrected = kind in ("film", "islands") and rng.random() < 0.2
    voltages = (80, 200, 300) if corrected else (100, 120, 120, 200) if kind == "stain" else (120, 200, 200, 300, 300)
    voltage_kv = float(rng.choice(voltages))
    thermionic = voltage_kv <= 120 and not corrected
    # A foil shows little but shifts, and those need quick frames and large tilts.
    fast = kind == "foil" or rng.random() < 0.2
    tilt_mrad = rng.uniform(14 if corrected else 10 if kind == "foil" else 5, 18)
    aperture_mrad = None
    if not corrected and rng.random() < (0.8 if kind == "stain" else 0.3):
        aperture_mrad = tilt_mrad * rng.uniform(1.1, 2.2)  # at the low end the largest tilts come near its edge
    pixel_nm = between(0.06, 0.1) if corrected else between(0.22, 0.4) if kind == "stain" else between(0.11, 0.22)
    dose = between(*{"stain": (60, 200), "foil": (50, 150), "changing": (8, 30)}.get(kind, (15, 80)))
    target_nm = -round(
        between(50, 150) if corrected else between(1500, 2500) if kind == "tilted" else between(600, 1500)
    )
    restless = between(0.5, 1.5) if corrected or fast else between(1, 8)  # a side-entry holder is at the top
    fifth_order_nm = rng.uniform(1e6, 3e6) if rng.random() < FAR_OFF else 2e5
    sizes = (150, 30, 900, 80, 3000) if corrected else (1500, 300, 8000, 600, 15_000)
    focus_step_nm = 0.0 if rng.random() < 0.7 else between(0.1, 1) if corrected else between(1, 10)

    scenario = Scenario(
        seed=seed,
        specimen=specimen,
        preset="corrected" if corrected else "uncorrected",
        frame_period_s=between(0.1, 0.4) if fast else between(1, 6),
        paced=False,
        real_pauses=False,  # so that a lab gives the same frames when it is run again, on any load
        misalignment=Misalignment(target_nm, *sizes, fifth_order_nm=fifth_order_nm),
        sample=Sample(
            thickness_nm=between(3, 6) if corrected else between(*thickness_nm),
            change_per_frame=rng.uniform(0.03, 0.2) if kind == "changing" else 0.0,
            tilt_deg=rng.uniform(15, 55) if kind == "tilted" else 0.0,
            tilt_azimuth_deg=rng.uniform(0, 360),
        ),
        beam=Beam(
            voltage_kv=voltage_kv,
            convergence_mrad=between(0.03, 0.07) if thermionic else between(0.008, 0.03),
            focus_spread_nm=between(2, 4) if corrected else between(9, 16) if thermionic else between(3, 8),
        ),
        lens=Lens(
            cs_nm=None if corrected else round(rng.uniform(2, 3.5) if thermionic else rng.uniform(1.2, 2.7), 1) * 1e6,
            aperture_mrad=aperture_mrad,
            aperture_offset_mrad=vector(rng.uniform(0, 0.06) * (aperture_mrad or 0)),
        ),
        camera=Camera(
            shape=(size, size),
            pixel_size_nm=pixel_nm,
            dose_per_pixel=dose,
            gain_error=between(0.003, 0.02),
            blur_px=rng.uniform(0.5, 1) if thermionic or rng.random() < 0.3 else 0.0,
            anisotropy=abs(error(0.004, (0.015, 0.03))),
            anisotropy_deg=rng.uniform(0, 180),
            pixel_size_error=error(0.012, (0.03, 0.06)),
        ),
        drift=Drift(
            stage_nm_s=restless * between(0.03, 0.12),
            stage_wander_nm_s=restless * between(0.01, 0.025),
            wander_time_s=between(5, 40),
            vibration_nm=restless * between(0.008, 0.016),
        ),
        knobs=Knobs(
            gain_error=rng.uniform(0.12, 0.2) if rng.random() < FAR_OFF else rng.uniform(0.005, 0.05),
            hysteresis=rng.uniform(0, 0.3 if corrected else 1),
            max_probe_tilt_mrad=tilt_mrad,
            focus_step_nm=focus_step_nm,
            tilt_scale_error=0.0,  # one scale cannot be measured, and on a calibrated column this is the trusted one
            tilt_angle_deg=error(0.3, (1.5, 4)),
            tilt_cubic=error(0.0005, (0.003, 0.008)),
            tilt_shift_nm_rad=vector(error(0.5, (3, 10)) if corrected else error(3, (20, 60))),
        ),
    )

    defocus, astigmatism, coma = (3, 1.5, 75) if corrected else TOLERANCES[kind]
    if thermionic and kind != "stain":  # the envelopes leave little beyond 1 / nm
        defocus, astigmatism, coma = 1.5 * defocus, 2 * astigmatism, max(coma, 500)
    if not corrected:  # coma's sigma falls as the tilt and the root of the dose grow
        coma *= max(1, 10 / tilt_mrad) * max(1, 30 / dose) ** 0.5
    tolerance = Tolerance(defocus_nm=float(defocus), astigmatism_nm=float(astigmatism), coma_nm=round(coma, -1))
    return scenario, Config(target=Target(defocus_nm=target_nm), tolerance=tolerance), kind


@dataclass(frozen=True)
class Trial:
    seed: int
    kind: str
    converged: bool
    false_success: bool
    made_worse: bool
    crashed: bool
    frames: int
    in_sigmas: dict[str, float]  # true error over reported sigma: the rms of an aberration's parts
    line: str


def run_command(address: str, config: Config, options: list[str], log: bool) -> Result:
    """`tiltloop run` in this process, with a home of its own so that the user's site file and journal stay apart."""
    with TemporaryDirectory() as folder:
        os.environ["TILTLOOP_HOME"] = folder
        (path := Path(folder, "config.toml")).write_text(to_toml(config))
        arguments = ["run", "--connect", address, "--config", str(path), "--json", "--publish", "off", *options]
        with Path(folder, "result.json").open("w+") as output:
            try:
                with redirect_stdout(output), redirect_stderr(sys.stderr if log else io.StringIO()):
                    app(arguments, standalone_mode=False)
            except TiltloopError as error:
                if not output.tell():
                    return Result(status="no_estimate", message=f"no result: {error}")
            output.seek(0)
            return msgspec.json.decode(output.read(), type=Result)


def run_lab(
    seed: int, size: int = 512, method: str | None = None, record: Path | None = None, log: bool = False
) -> Trial:
    """Align the lab of this seed, and compare the result with the truth."""
    scenario, config, kind = draw_lab(seed, size)
    options = (["--method", method] if method else []) + (["--record", str(record)] if record else [])
    crashed = False
    with threadpool_limits(1):
        microscope = VirtualMicroscope(scenario)
        before = distances(microscope.truth(), config.target.defocus_nm)
        with served(microscope) as address:
            try:
                result = run_command(address, config, options, log)
            except Exception as error:  # one lab's crash should not cost the table of all the others
                if log:
                    raise
                result, crashed = Result(status="no_estimate", message=repr(error)), True
    truth, tolerance = microscope.truth(), config.tolerance.by_name()
    after = distances(truth, config.target.defocus_nm)
    converged = result.status == "converged"
    false_success = converged and any(after[name] > tolerance[name] for name in after)
    made_worse = any(after[name] > before[name] + tolerance[name] for name in after)
    in_sigmas = {}
    for name in USUAL_NAMES:
        if found := result.aberrations.get(name):
            error = found.value - truth[name]
            parts = [error.real / found.sigma_re_nm] + ([] if name == "c20" else [error.imag / found.sigma_im_nm])
            in_sigmas[name] = rms(parts)
    verdict = "FALSE SUCCESS" if false_success else "MADE WORSE" if made_worse else "ok" if converged else "gave up"
    verdict = "CRASHED" if crashed else verdict
    line = (
        f"{seed:4} {verdict:13} {kind:8} {scenario.preset:11} {scenario.beam.voltage_kv:3.0f} kV "
        f"{scenario.knobs.max_probe_tilt_mrad:4.1f} mrad {scenario.frame_period_s:3.1f} s "
        f"{microscope.exposures:3} frames, off {' / '.join(f'{after[name]:.1f}' for name in after)}"
        f" of {' / '.join(f'{tolerance[name]:g}' for name in after)} nm"
        f", {' / '.join(f'{each:.1f}' for each in in_sigmas.values()) or 'no'} sigmas"
        f"{'' if converged else f': {result.message[:150]}'}"
    )
    return Trial(seed, kind, converged, false_success, made_worse, crashed, microscope.exposures, in_sigmas, line)


def rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values else float("nan")


def print_table(trials: list[Trial]) -> None:
    """One row for each kind of specimen and one for all. The sigmas are of every run that reported an estimate."""
    print(f"\n{'':68}true error / sigma, rms")
    print("specimen  labs  false successes  made worse  converged  median frames  defocus  astigmatism   coma")
    for kind in (*KINDS, "all"):
        if some := [trial for trial in trials if kind in (trial.kind, "all")]:
            ratios = [rms([each.in_sigmas[name] for each in some if name in each.in_sigmas]) for name in USUAL_NAMES]
            print(
                f"{kind:8} {len(some):5} {sum(each.false_success for each in some):16} "
                f"{sum(each.made_worse for each in some):11} {np.mean([each.converged for each in some]):10.0%} "
                f"{np.median([each.frames for each in some]):14.0f} {ratios[0]:8.2f} {ratios[1]:12.2f} {ratios[2]:6.2f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labs", type=int, nargs="?", default=300, metavar="N", help="how many labs; 300 by default")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--lab", type=int, metavar="SEED", help="run this lab alone, and print its settings and log")
    parser.add_argument("--record", type=Path, metavar="DIR", help="with --lab: keep the run's recording here")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--method", help="of `tiltloop run`; its default if not given")
    parser.add_argument("--only", choices=KINDS, help="the first N labs with this kind of specimen")
    parser.add_argument("--size", type=int, default=512, help="the side of a frame")
    options = parser.parse_args()
    if options.labs < 1 or options.jobs < 1 or options.first_seed < 0:
        parser.error("N and --jobs must be at least 1, and --first-seed at least 0")
    if options.lab is not None:
        if options.lab < 0:
            parser.error("--lab must be at least 0")
        scenario, config, _ = draw_lab(options.lab, options.size)
        print(f"# The scenario\n{scenario_toml(scenario)}\n# The config\n{to_toml(config)}", flush=True)
        print(run_lab(options.lab, options.size, options.method, options.record, log=True).line)
        return
    if options.record:
        parser.error("--record needs --lab")
    seeds = (seed for seed in count(options.first_seed) if options.only in (None, draw_lab(seed)[2]))
    trials = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for trial in pool.map(partial(run_lab, size=options.size, method=options.method), islice(seeds, options.labs)):
            print(trial.line, flush=True)
            trials.append(trial)
    print_table(trials)
    if crashed := [trial.seed for trial in trials if trial.crashed]:
        sys.exit(f"These labs crashed, and --lab SEED shows where: {crashed}")


if __name__ == "__main__":
    main()
