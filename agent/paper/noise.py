"""The noise of the shifts, pooled over recordings."""

from __future__ import annotations

from collections.abc import Sequence
from math import sqrt

import numpy as np
from msgspec.structs import replace

from agent.config import Config, Noise
from agent.paper.em import learn_noise
from agent.paper.recorded import shift_series, with_stage_jumps
from agent.recording import Recording
from agent.results import Pair, Record
from protocols import BadInput


class NoiseReport(Record, frozen=True):
    covariance_nm2: tuple[Pair, Pair]  # beyond the tracker's own error
    sigma_x_nm: float
    sigma_y_nm: float
    correlation: float
    runs: int
    frames: int  # that were used
    flagged: int
    log_likelihood: float
    iterations: int
    converged: bool

    def applied_to(self, config: Config) -> Config:
        return replace(config, noise=Noise(sqrt((self.sigma_x_nm**2 + self.sigma_y_nm**2) / 2), self.covariance_nm2))


def pooled_noise(recordings: Sequence[Recording], config: Config | None) -> NoiseReport:
    """Each recording is modelled by its own config, unless one is given. It needs no pixels."""
    folders = [recording.folder.resolve() for recording in recordings]
    if twice := next((folder for folder in folders if folders.count(folder) > 1), None):
        raise BadInput(f"{twice}: is named twice, which would count its frames double")
    if rings := next((each for each in recordings if each.result and each.result.method == "zemlin"), None):
        raise BadInput(f"{rings.folder}: is a run by Thon rings, which measures no shifts; leave it out")
    guess = np.array((config or recordings[0].config).noise.matrix())
    series = [shift_series(recording, config or recording.config) for recording in recordings]
    runs = [with_stage_jumps(run, guess) for run in series if any(step.shift is not None for step in run.steps)]
    fit = learn_noise(runs, guess)
    (xx, xy), (_, yy) = fit.covariance.tolist()
    used = sum(step.shift is not None for run in runs for step in run.steps)
    return NoiseReport(
        covariance_nm2=((xx, xy), (xy, yy)),
        sigma_x_nm=sqrt(xx),
        sigma_y_nm=sqrt(yy),
        correlation=xy / sqrt(xx * yy),
        runs=len(runs),
        frames=used,
        flagged=sum(len(recording.frames) for recording in recordings) - used,
        log_likelihood=fit.log_likelihoods[-1],
        iterations=len(fit.log_likelihoods) - 1,
        converged=fit.converged,
    )
