import asyncio
from cmath import rect
from dataclasses import replace
from math import radians
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs
from scipy import ndimage

from agent.calibration import procedure
from agent.config import Config
from agent.events import EventStream
from agent.microscope.calibration_file import Calibration, Calibrations
from agent.microscope.response import Behaviour, LinearMap, Response
from protocols import Knob, NoEstimate
from sim import Camera, Start
from tests.agent.calibration.test_calibrate import START, Watched, at

SETTINGS = {"probe_tilt": Knob.BEAM_TILT, Knob.BEAM_TILT: Knob.BEAM_TILT, Knob.STIGMATOR: Knob.STIGMATOR}


class Turned(Watched):
    """The projector turns the image by `degrees`, from x towards y."""

    def __init__(self, degrees, **camera):
        start = Start(c20_nm=-900, c22_nm=(60, 30), c31_nm=(1500, -800))
        super().__init__(camera=Camera((364, 364), 0.3, 200, hot_pixel_fraction=0, **camera), start=start)
        self.degrees = degrees

    def expose(self):
        return ndimage.rotate(super().expose().astype("f4"), -self.degrees, reshape=False, order=5)[54:-54, 54:-54]


def true_gain(microscope, knob):
    """Before the image is turned, and with lengths as the focus knob counts them."""
    coil, focus = microscope.response(knob), abs(microscope.response(Knob.DEFOCUS).gain)
    return LinearMap(coil(1), coil(1j)) / (1 / focus if knob is Knob.BEAM_TILT else focus)


def earlier(microscope, scale=1.0, **mode):
    description = microscope.describe()
    then = replace(description.mode, magnification=2 * description.mode.magnification, pixel_size_nm=0.15, **mode)
    responses = {
        name: Response(true_gain(microscope, knob) / scale, 1e-3, lag := microscope.response(knob).backlash, 2 * lag)
        for name, knob in SETTINGS.items()
    }
    entry = Calibration.of(replace(description, mode=then), Behaviour(responses, 0.8), 50)
    return Calibrations(Path("calibration.toml"), (entry,))


def calibrated(microscope, known):
    return at(microscope, lambda c: procedure.calibrate(c, Config(), EventStream(), asyncio.Event(), known=known))


@pytest.mark.parametrize(("degrees", "pixel_error"), [(127, 0.04), (-20, -0.02)])
def test_eight_frames_give_the_turned_knobs_and_the_pixel_size(degrees, pixel_error):
    microscope = Turned(degrees, pixel_size_error=pixel_error)
    found = calibrated(microscope, earlier(microscope))
    assert (microscope.exposures, microscope.read()) == (8, START)
    assert found.holds_for(microscope.describe())
    for name, knob in SETTINGS.items():
        true = LinearMap.of(rect(1, radians(degrees) * (2 if knob is Knob.STIGMATOR else 1))) @ true_gain(
            microscope, knob
        )
        response = found.behaviour().responses[name]
        assert (response.gain - true).most / true.least < (0.03 if name == "probe_tilt" else 4 * response.error) < 0.05
    pixel = found.imperfections.pixel_size_percent
    assert pixel.value[0] == pytest.approx(100 * np.log1p(pixel_error), abs=4 * pixel.sigma[0])


@pytest.mark.parametrize(
    ("change", "frames"), [({"scale": 2.0}, 4), ({"name": "nanoprobe"}, 0), ({"voltage_kv": 200}, 0)]
)
def test_everything_is_measured_if_the_earlier_calibration_does_not_fit(monkeypatch, change, frames):
    async def measure(column):
        raise NoEstimate(f"all, after {column.frames} frames")

    monkeypatch.setattr(procedure, "measure", measure)
    with pytest.raises(NoEstimate, match=f"all, after {frames} frames"):
        calibrated(microscope := Turned(40), earlier(microscope, **change))
    assert microscope.read() == START


def test_a_mode_that_has_its_own_calibration_is_measured_afresh():
    description = (microscope := Turned(0)).describe()
    (other,) = earlier(microscope).entries
    own = structs.replace(other, magnification=description.mode.magnification, pixel_size_nm=0.3)
    assert Calibrations(Path(), (other,)).at_another_magnification(description) == other
    assert Calibrations(Path(), (own, other)).at_another_magnification(description) is None
