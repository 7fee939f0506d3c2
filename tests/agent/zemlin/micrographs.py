"""Images with known aberrations, from the simulator's wave optics."""

import numpy as np
from scipy import ndimage

from agent.config import Prior
from agent.zemlin import TableauSeries, measure_series
from protocols import Optics
from sim import Beam, Camera, Scenario, VirtualMicroscope

COLUMN = {"c20": -700, "c22": 50 + 70j, "c31": -3000 + 2000j, "c33": 200, "c40": 2.7e6}
RING = [0j, *(0.007 * np.exp(2j * np.pi * np.arange(6) / 6)).tolist()]


def microscope(specimen="carbon", seed=0, kv=300, column=COLUMN, **camera):
    scenario = Scenario(seed=seed, paced=False, specimen=specimen, beam=Beam(voltage_kv=kv), camera=Camera(**camera))
    made = VirtualMicroscope(scenario)
    made.set_aberrations(column)
    return made


def expose(microscope, tilts):
    frames = []
    for tilt in tilts:
        microscope.apply(Optics(probe_tilt=tilt))
        frames.append(microscope.expose())
    return frames


def worn(image):
    """Uneven illumination, patches of contamination, drift blur, a scintillator's MTF and a dead column."""
    y, x = np.mgrid[: image.shape[0], : image.shape[1]] / max(image.shape)
    patches = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=image.shape), 8)
    lit = image * (1 + 0.6 * x) * np.exp(-((y - 0.4) ** 2) + 0.05 * patches / patches.std())
    blurred = 0.8 * ndimage.gaussian_filter(lit, (1.0, 0.6)) + 0.2 * lit
    blurred[:, 37] = 0
    return blurred


def measure(frames, tilts=None, kv=300, pixel_size_nm=0.2, cs_nm=2.6e6):
    series = TableauSeries(frames, tilts or [0j] * len(frames), range(len(frames)), kv, pixel_size_nm)
    return measure_series(series, cs_nm, Prior())[0]


def assert_close(found, truth, **limits_nm):
    """Within the limit, and within four of its own sigmas."""
    for name, limit in limits_nm.items():
        assert abs(found[name].value - truth[name]) < min(limit, 4 * found[name].sigma), name
