"""A controller that is not tiltloop, and its test. Run it with `pytest examples/test_autofocus.py`."""

import numpy as np

from protocols import FrameLost


def expose(microscope, tilt):
    try:
        return microscope.expose(tilt).pixels
    except FrameLost:
        return microscope.expose(tilt).pixels


def autofocus(microscope, target_nm, tilt=0.003):
    pixel_nm = microscope.describe().mode.pixel_size_nm
    with microscope.control():
        left, right = (np.fft.fft2(expose(microscope, each)) for each in (-tilt, tilt))
        correlation = np.fft.ifft2(right * left.conj()).real
        correlation[:, 0] = 0  # the camera's own pattern does not move
        column = np.unravel_index(correlation.argmax(), correlation.shape)[1]
        shift_nm = np.fft.fftfreq(left.shape[1])[column] * left.shape[1] * pixel_nm
        microscope.set(defocus=microscope.status().optics.defocus + target_nm - shift_nm / (2 * tilt))


def test_the_autofocus_survives_a_lost_frame(start_microscope):
    simulator = start_microscope('start.c20_nm = -1400\nfault = [{kind = "lost_frame", frame = 1}]', "--unpaced")
    autofocus(simulator.client(), target_nm=-800)
    assert abs(simulator.truth()["c20"] + 800) < 150
