"""A calibration in a microscopist's words."""

from __future__ import annotations

from cmath import phase
from collections.abc import Iterator
from math import degrees, hypot

from agent.microscope.calibration_file import Calibration
from agent.microscope.response import Response

GOOD_ENOUGH = 3e-3  # of the tilt map


def summarise_calibration(calibration: Calibration) -> Iterator[str]:
    behaviour = calibration.behaviour()
    yield f"Calibrated {calibration.conditions()}, in {calibration.frames} frames."
    for name, response in behaviour.responses.items():
        yield f"  {name.replace('_', ' '):<11} {_in_words(response, *(('µrad', 1e6) if 'tilt' in name else ('nm', 1)))}"
    yield f"  {'settling':<11} {calibration.settle_s:g} s"
    if found := calibration.imperfections:
        for label, each, factor, unit in (
            ("pixel size", found.pixel_size_percent, 1, "% error of the declared size"),
            ("anisotropy", found.anisotropy_percent, 2, "% between two directions"),
            ("linearity", found.tilt_cubic_percent, 1, "% more gain at 10 mrad than at small tilts"),
            ("pivot error", found.tilt_shift_nm, 1, "pm of image shift per mrad of tilt"),
        ):
            size = hypot(*each.value) if len(each.value) > 1 else each.value[0]
            yield f"  {label:<11} {factor * size:z.2f} ± {factor * max(each.sigma):.2f} {unit}"
    yield "The focus scale is the trusted reference: if it is wrong, every length is wrong with it."
    if (error := calibration.probe_tilt.error_percent) > 100 * GOOD_ENOUGH:
        yield f"Warning: the tilt map is good to only {error:g} %, which will widen the sigmas of a run."


def _in_words(response: Response, unit: str, factor: float) -> str:
    gain = response.gain
    mirrored, scale = abs(gain.mirror) > abs(gain.direct), (gain.most + gain.least) / 2
    return (
        f"scale {scale:.4g} ± {100 * response.error:.2g} %, {'mirrored and ' * mirrored}"
        f"turned by {degrees(phase(gain.mirror if mirrored else gain.direct)):z.1f}°, "
        f"skew {100 * (gain.most / scale - 1):.1f} %, backlash {response.backlash * scale * factor:.0f} {unit}"
    )
