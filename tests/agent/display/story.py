"""Events with values that are easy to check by eye."""

from agent.events import Estimated, Started, Tracked
from agent.results import Correction, FrameResult, KnobChange, Value

STARTED = Started(
    microscope="column", max_frames=120, target_defocus_nm=-500.0, tolerance_nm={"c20": 3.0, "c22": 2.0, "c31": 200.0}
)
CORRECTION = Correction(after_frame=17, change=KnobChange(defocus_nm=-812.0))


def value(re, im, sigma):
    return Value(re_nm=re, im_nm=im, sigma_re_nm=sigma, sigma_im_nm=sigma)


ABERRATIONS = {"c20": value(-501.0, 0.0, 0.5), "c22": value(30.0, -40.0, 1.5), "c31": value(90.0, 120.0, 40.0)}


def frame(index, reason=None):
    return FrameResult(index, 0.1 * index, 0.0, 0.0, flagged=reason is not None, reason=reason)


def tracked(index):
    return Tracked(frame=frame(index))


def estimated(index):
    return Estimated(index=index, aberrations=ABERRATIONS)
