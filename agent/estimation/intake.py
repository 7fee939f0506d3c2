"""From an observation to an exposure that can be placed, or to the reason why it shows nothing."""

from __future__ import annotations

from math import inf

from agent.estimation.area import Area
from agent.estimation.dynamics import ColumnModel
from agent.estimation.frame_log import DARK
from agent.estimation.matching import Exposure
from agent.estimation.observation import Observation
from agent.estimation.window import Step
from protocols.aberrations import wavelength_nm
from tracker.contrast.correlation import Correlator
from tracker.contrast.image import binning_for, reduced
from tracker.contrast.phase import Sampling
from tracker.contrast.tiles import Tiling
from tracker.flags import Unusable
from tracker.repeats import REPEATED, RepeatCheck
from tracker.tracker import MIN_SIDE

DARKEST = 0.2  # of the other frames' brightness


class Intake:
    """The first usable frame sets the size that all must have."""

    def __init__(self, model: ColumnModel) -> None:
        self._setup, self._tolerance_nm = model.setup, model.config.tolerance.astigmatism_nm
        self._repeats, self._shape = RepeatCheck(), tuple[int, ...]()
        self.tools: tuple[Correlator, Tiling]

    @property
    def field_nm(self) -> float:
        return min(self._shape, default=inf) * self._setup.pixel_size_nm

    def exposure(self, frame: int, observation: Observation, area: Area | None) -> Exposure:
        """Raises `Unusable` for a frame that can show no specimen."""
        if observation.problem or (pixels := observation.pixels) is None:
            raise Unusable(observation.problem or "it has no pixels")
        if self._repeats.repeats(pixels):
            raise Unusable(REPEATED)
        if min(pixels.shape) < MIN_SIDE:
            raise Unusable(f"it is smaller than {MIN_SIDE} pixels")
        if self._shape not in ((), pixels.shape):
            raise Unusable("its size differs from the other frames'")
        pixel_nm, wavelength = self._setup.pixel_size_nm, wavelength_nm(self._setup.voltage_kv)
        binning = binning_for(pixels.shape, pixel_nm, wavelength, self._tolerance_nm)
        image = reduced(pixels, binning)
        if area and 0 < image.level < DARKEST * min(each.level for each in area.views.values()):
            raise Unusable(DARK)
        if not self._shape:
            sampling, shape = Sampling(wavelength, pixel_nm * binning), image.contrast.shape
            self.tools, self._shape = (Correlator(shape, sampling), Tiling(shape, sampling)), pixels.shape
        step = Step(frame, observation.time_s, observation.optics, observation.trial)
        return Exposure(step, image.contrast, self.tools[0].spectrum(image.contrast), image.level)
