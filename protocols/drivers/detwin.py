"""de-twin, Direct Electron's simulated TEM, run in this process: its own servers listen on every interface."""

from __future__ import annotations

import cmath
import math
import random
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from protocols.aberrations import effective
from protocols.arrays import Pixels
from protocols.errors import BadInput
from protocols.microscope import Description, Driver, Knob, KnobLimit, Mode, Optics
from protocols.truth import write_truth

DEFOCUS_NM = -500.0  # a usual working defocus
LIMITS = {
    Knob.DEFOCUS: KnobLimit(step=2000.0, total=10_000.0),
    Knob.STIGMATOR: KnobLimit(step=400.0, total=1000.0),
    Knob.BEAM_TILT: KnobLimit(step=4e-3, total=10e-3),
}
MAX_PROBE_TILT = 20e-3


class DeTwin(Driver):
    def __init__(
        self,
        seed: Annotated[int, Meta(ge=0, lt=2**32)] = 0,
        misalign: bool = False,
        realistic: bool = False,
        truth_file: Path | None = None,
        specimen: str = "Sparse Au on holey C",
        magnification: Annotated[float, Meta(gt=0)] = 30_000,
        size: Annotated[int, Meta(ge=64, le=4096)] = 512,
        exposure_s: Annotated[float, Meta(ge=0.025, le=60)] = 0.25,
    ) -> None:
        try:
            from de_twin import DigitalTwin, ManualClock
            from de_twin.optics import OpticsConfig
            from de_twin.state import Roi
        except ImportError as error:
            raise BadInput(f"de-twin cannot be imported ({error}); install it with `pip install de-twin`") from error

        self._config = OpticsConfig.realistic(seed) if realistic else OpticsConfig()
        self._twin = DigitalTwin(specimen, camera="DE16", clock=ManualClock(), seed=seed, optics_config=self._config)
        self._twin.column.set("Magnification", magnification)
        corner = (4096 - size) // 2
        self._request = {"hw_roi": Roi(corner, corner, size, size)}
        self._exposure_s, self._realistic, self._truth_file = exposure_s, realistic, truth_file
        self._pixel_nm = self._twin.calibration_truth(self._twin.request(**self._request))["nominal_pixel_nm"]
        # The knobs read zero at the start, so that their readback does not give the misalignment away.
        self._zero = _misalignment(seed, self._config.cs_mm * 1e6) if misalign else Optics(defocus=DEFOCUS_NM)
        self.apply(Optics())
        self._write_truth()
        self.expose()  # the first image compiles de-twin's kernels, which can take a minute

    def describe(self) -> Description:
        state = self._twin.column.state()
        mode = Mode(state.ht_kv, self._pixel_nm, state.magnification)
        cs_nm = self._config.cs_mm * 1e6
        return Description("de-twin", mode, LIMITS, MAX_PROBE_TILT, cs_nm=cs_nm, calibrated=not self._realistic)

    def read(self) -> Optics:
        return self._optics

    def apply(self, optics: Optics) -> None:
        column = self._twin.column
        tilt_mrad = (self._zero.beam_tilt + optics.beam_tilt + optics.probe_tilt) * 1e3
        stigmator = (self._zero.stigmator + optics.stigmator) / self._config.stig_nm_per_unit
        column.set_beam_tilt_mrad(tilt_mrad.real, tilt_mrad.imag)
        column.set_objective_stig(stigmator.real, stigmator.imag)
        column.set_defocus_um((self._zero.defocus + optics.defocus) / 1e3)
        column.set_beam_blank(optics.blanked)
        self._optics = optics

    def expose(self) -> Pixels:
        pixels: Pixels = self._twin.snap(self._exposure_s, **self._request)
        self.wait(self._exposure_s)
        return pixels

    def now(self) -> float:
        return float(self._twin.clock.now())

    def wait(self, seconds: float) -> None:
        self._twin.clock.advance(seconds)

    def release(self) -> None:
        self._write_truth()

    def close(self) -> None:
        self._twin.close()

    def _write_truth(self) -> None:
        """What de-twin's renderer would use for the next image, on the camera's axes."""
        if self._truth_file is None:
            return
        optics = self._twin.optics(self._twin.request(**self._request))
        ceos = optics.image_aberrations
        tilt = complex(*optics.beam_tilt_mrad) * 1e-3 * cmath.exp(-1j * optics.view.rotation_rad)
        seen = effective({"c20": ceos["C1"], "c22": ceos["A1"], "c40": ceos["C3"]}, tilt)
        write_truth(self._truth_file, {name: seen[name] for name in ("c20", "c22", "c31")})


def _misalignment(seed: int, cs_nm: float) -> Optics:
    """Up to 1.5 µm of defocus error, 30 to 300 nm of astigmatism and up to 10 µm of coma."""
    draw = random.Random(seed).uniform
    astigmatism, coma = (cmath.rect(draw(*nm), draw(0, math.tau)) for nm in ((30, 300), (1000, 10_000)))
    tilt = coma / (3 * cs_nm)
    induced = effective({"c40": cs_nm}, tilt)
    return Optics(
        defocus=DEFOCUS_NM + draw(-1500, 1500) - induced["c20"].real,
        stigmator=astigmatism - induced["c22"],
        beam_tilt=tilt,
    )
