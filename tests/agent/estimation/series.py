"""Tilt series from the virtual microscope, with its truth, and their scores."""

from dataclasses import dataclass, replace

import numpy as np

import agent
from sim import Camera, Scenario, Start, VirtualMicroscope


@dataclass(frozen=True)
class Series:
    frames: list
    tilts: np.ndarray  # complex, in rad
    times_s: list
    shifts_nm: np.ndarray
    truth: dict
    scenario: Scenario

    def estimate(self, frames=None, tilts=None, **options):
        tilts = self.tilts if tilts is None else tilts
        known = {
            "voltage_kv": self.scenario.beam.voltage_kv,
            "pixel_size_nm": self.scenario.camera.pixel_size_nm * (1 + self.scenario.camera.pixel_size_error),
            "cs_mm": 2.7,
            "times_s": self.times_s,
        }
        return agent.estimate(frames or self.frames, 1e3 * np.column_stack([tilts.real, tilts.imag]), **known | options)

    def shift_error_px(self, result):
        good = [frame for frame in result.frames if not frame.flagged]
        errors = [complex(frame.shift_x_nm, frame.shift_y_nm) - self.shifts_nm[frame.index] for frame in good]
        return np.std(errors) / self.scenario.camera.pixel_size_nm

    def assert_honest(self, result):
        assert result.status == "measured", result.message
        for name in ("c20", "c22", "c31"):
            found = result.aberrations[name]
            assert abs(found.value - self.truth[name]) < 3.5 * np.hypot(found.sigma_re_nm, found.sigma_im_nm), name

    def assert_right(self, result, flagged=()):
        """Honest, and sharp enough to be of use."""
        self.assert_honest(result)
        assert result.aberrations["c20"].sigma < 3
        assert self.shift_error_px(result) < 0.1
        assert [frame.index for frame in result.frames if frame.flagged] == list(flagged)


def expose(
    specimen="carbon", c20_nm=-600, count=30, max_tilt=10e-3, ramp=8, turn=2.4, every=3, camera=None, **scenario
):
    """A ramped spiral, with one tilt in `every` at half the radius."""
    camera = Camera(**{"shape": (256, 256)} | (camera or {}))
    scenario = Scenario(1, specimen, paced=False, start=Start(c20_nm=c20_nm), camera=camera, **scenario)
    k = np.arange(count)
    radii = max_tilt * np.minimum(1, k / ramp) * np.where(k % every == 2, 0.5, 1)
    return series_of(scenario, radii * np.exp(1j * turn * k))


def series_of(scenario, tilts):
    microscope, frames, times_s, shifts_nm = VirtualMicroscope(scenario), [], [], []
    for tilt in tilts:
        microscope.apply(replace(microscope.read(), probe_tilt=complex(tilt)))
        microscope.wait(microscope.describe().settle_s)
        times_s.append(microscope.now())
        frames.append(microscope.expose())
        shifts_nm.append(microscope.true_shift)
    return Series(frames, tilts, times_s, np.array(shifts_nm), microscope.truth(), scenario)
