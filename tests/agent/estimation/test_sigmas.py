"""The sigmas of the whole image pipeline match its errors: they are neither too small nor too large."""

import numpy as np
import pytest

from sim import Camera, Drift, Knobs, Sample, Scenario, Start
from tests.agent.estimation.series import series_of

SEEDS = range(40, 48)
SPECIMENS = {
    "thin film": ("film", Sample(thickness_nm=8)),
    "thick film": ("film", Sample(thickness_nm=45)),
    "islands on a slope": ("islands", Sample(tilt_deg=20, tilt_azimuth_deg=70)),
}
TILTS = 9e-3 * np.array([0, 0.5, 1, 1, 0.6, 1, 1]) * np.exp(2.4j * np.arange(7))


def column(seed, specimen, sample):
    """Not exact in any respect, with errors that are spread evenly and not as the priors are."""
    error = np.random.default_rng(seed).uniform(-1, 1, 6)
    return Scenario(
        seed,
        specimen,
        paced=False,
        frame_period_s=2.0,
        start=Start(c20_nm=-900 + 300 * error[0]),
        sample=sample,
        camera=Camera((256, 256), 0.2, pixel_size_error=0.03 * error[1], anisotropy=0.015 * abs(error[2])),
        knobs=Knobs(tilt_cubic=0.008 * error[3], tilt_shift_nm_rad=(30 * error[4], 0), tilt_angle_deg=error[5]),
        drift=Drift(stage_nm_s=0.2, stage_wander_nm_s=0.04, vibration_nm=0.04),
    )


def errors_over_sigmas(result, truth):
    assert result.status == "measured", result.message
    found = {}
    for name in ("c20", "c22", "c31"):
        value, error = result.aberrations[name], result.aberrations[name].value - truth[name]
        found[name] = [error.real / value.sigma_re_nm] + [error.imag / (value.sigma_im_nm or 1)] * (name != "c20")
    return found


def is_calibrated(ratios):
    """The rms of n standard normal numbers is 1 to within 1/√(2n). This allows three times that, on both sides."""
    return abs(np.sqrt(np.mean(np.square(ratios))) - 1) < 3 / np.sqrt(2 * len(ratios))


@pytest.fixture(scope="module")
def ratios():
    def of(seed, specimen, sample):
        series = series_of(column(seed, specimen, sample), TILTS)
        return errors_over_sigmas(series.estimate(), series.truth)

    return {
        kind: [of(100 * number + seed, *specimen) for seed in SEEDS]
        for number, (kind, specimen) in enumerate(SPECIMENS.items())
    }


def test_the_sigmas_match_the_errors_of_each_specimen_and_of_each_aberration(ratios):
    by_kind = {kind: [z for run in runs for parts in run.values() for z in parts] for kind, runs in ratios.items()}
    by_name = {n: [z for runs in ratios.values() for run in runs for z in run[n]] for n in ("c20", "c22", "c31")}
    rms = {key: round(float(np.sqrt(np.mean(np.square(each)))), 2) for key, each in (by_kind | by_name).items()}
    assert all(map(is_calibrated, (by_kind | by_name).values())), rms


@pytest.mark.parametrize(("times", "holds"), [(1, True), (0.5, False), (2, False), (np.inf, False)])
def test_that_check_fails_for_sigmas_that_are_too_small_too_large_or_infinite(times, holds):
    assert is_calibrated(np.random.default_rng(0).normal(size=40) / times) == holds
