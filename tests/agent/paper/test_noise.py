from types import SimpleNamespace

import numpy as np
import pytest

from agent.config import Config
from agent.paper.noise import pooled_noise
from agent.results import FrameResult
from protocols import Optics
from protocols.aberrations import effective

SHAKE_NM = 0.03


def recording(folder, *, corrected=False, jump_nm=0.0):
    """80 frames. A correction follows the 30th, and the stage jumps before the 56th."""
    rng, exposures, frames = np.random.default_rng(5), [], []
    for k in range(80):
        tilt = complex(*rng.uniform(-8e-3, 8e-3, 2))
        optics = Optics(tilt, 400.0, -60 + 20j, 3e-4j) if corrected and k >= 30 else Optics(tilt)
        lens = {"c20": -900 + 1.03 * optics.defocus, "c22": 60 - 20j + optics.stigmator, "c31": 2500j, "c40": 2.7e6}
        shift = effective(lens, tilt + optics.beam_tilt)["c11"] + 0.05 * k + 5e-3 * optics.defocus
        shift += jump_nm * (k >= 55) + SHAKE_NM * complex(*rng.normal(size=2))
        exposures.append(SimpleNamespace(time_s=0.1 * k, optics=optics))
        frames.append(FrameResult(k, 0.1 * k, 1e3 * tilt.real, 1e3 * tilt.imag, shift.real, shift.imag, 0.001))
    setup = SimpleNamespace(cs_nm=2.7e6)
    return SimpleNamespace(
        folder=folder, result=None, config=Config(), setup=setup, frames=frames, observations=lambda **_: exposures
    )


@pytest.mark.parametrize("events", [{}, {"corrected": True}, {"jump_nm": 4.0}])
def test_neither_a_correction_nor_a_stage_jump_is_taken_for_vibration(tmp_path, events):
    found = pooled_noise([recording(tmp_path, **events)], None)
    assert (found.sigma_x_nm, found.sigma_y_nm) == pytest.approx((SHAKE_NM, SHAKE_NM), rel=0.25)
    assert (found.frames, found.flagged) == (80, 0)
