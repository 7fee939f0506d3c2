"""The column: from settings to the true wavefront and beam tilt."""

from __future__ import annotations

from cmath import isfinite, rect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import radians
from typing import Any

import numpy as np
from numpy.random import Generator

from protocols import BadInput, Knob, KnobLimit, Optics, Refused
from sim.areas import height_at
from sim.coils import Coil, CoilResponse, factory_response, miscalibrated_response
from sim.faults import Fault
from sim.presets import data_sheet, misalignment
from sim.scenario import Matrix, Scenario
from sim.wavefront import Wavefront

# Time constants, as shares of the declared settling time.
_SETTLES_IN_TIME = 0.05
_SETTLES_LATE = (0.5, 1.5)
_ROUNDING = 1e-6  # relative


class VirtualColumn:
    def __init__(self, scenario: Scenario, settle_s: float, rng: Generator) -> None:
        sheet = data_sheet(scenario.preset, scenario.lens.cs_nm)
        self._scenario, self._knobs = scenario, scenario.knobs
        self.height_nm = 0.0  # of the stage, as a defocus
        self.optics = Optics()
        self.cs_nm = sheet.cs_nm
        self._baseline = Wavefront.of(misalignment(sheet, scenario.misalignment, rng) | scenario.start.given())
        self._jumps = [complex(z) for z in scenario.knobs.image_jump * np.exp(2j * np.pi * rng.random(2))]
        # Only on a miscalibrated column does the probe tilt share the standing tilt's errors and backlash.
        self._shared_tilt_coil = scenario.miscalibrated
        draw = miscalibrated_response if scenario.miscalibrated else factory_response
        time_constant_s = settle_s * _SETTLES_IN_TIME
        if scenario.miscalibrated:
            time_constant_s = (scenario.knobs.time_constant_s or settle_s) * rng.uniform(*_SETTLES_LATE)
        self.coils = {knob: Coil(draw(knob, scenario.knobs, rng), time_constant_s) for knob in Knob}
        self._probe = Coil(CoilResponse(), time_constant_s)
        self.max_probe_tilt = self._knobs.max_probe_tilt_mrad / 1e3 / self._unit(Knob.BEAM_TILT)
        self.limits = {
            knob: KnobLimit(limit.step / self._unit(knob), limit.total / self._unit(knob))
            for knob, limit in sheet.knobs.items()
        }
        for fault in scenario.fault:
            if fault.kind in ("stuck_knob", "reversed_knob") and fault.knob not in (*self.limits, "probe_tilt"):
                raise BadInput(f"{fault.kind}: the preset {scenario.preset} has no {fault.knob} knob")
        reach_nm = scenario.image_shift.reach_nm
        self.image_shift_limit = KnobLimit(2 * reach_nm, reach_nm) if reach_nm else None
        error = rect(1 + self._knobs.tilt_scale_error, radians(self._knobs.tilt_angle_deg))
        for coil in (self.coils[Knob.BEAM_TILT], self._probe):
            coil.response = replace(coil.response, gain=error * coil.response.gain, mirror=error * coil.response.mirror)

    @property
    def probe_coil(self) -> Coil:
        return self.coils[Knob.BEAM_TILT] if self._shared_tilt_coil else self._probe

    def impair(self, stuck: Sequence[Fault], backwards: Sequence[Fault]) -> None:
        for coil in (*self.coils.values(), self._probe):
            coil.efficiency = 1.0
        for faults, efficiency in ((backwards, -1.0), (stuck, 0.0)):
            for fault in faults:
                coil = self.probe_coil if fault.knob == "probe_tilt" else self.coils[Knob(fault.knob)]
                coil.efficiency = efficiency

    def require_within_limits(self, optics: Optics, origin: Optics) -> None:
        """The totals count from `origin`. A setting that stays as it is may be anywhere."""
        limits = {knob.value: self.limits.get(knob) for knob in Knob} | {"image_shift": self.image_shift_limit}
        for name, limit in (limits | {"probe_tilt": KnobLimit(0, self.max_probe_tilt)}).items():
            if (value := getattr(optics, name)) == getattr(self.optics, name):
                continue
            if limit is None:
                raise Refused(f"this microscope has no {name} knob")
            size = abs(value if name == "probe_tilt" else value - getattr(origin, name))
            if not isfinite(value) or size > limit.total * (1 + _ROUNDING):
                scale, unit = (1e3, "mrad") if name.endswith("tilt") else (1, "nm")
                raise Refused(
                    f"{name} would be {size * scale:.6g} {unit} in total; the limit is {limit.total * scale:.6g} {unit}"
                )

    def apply(self, optics: Optics, time: float) -> None:
        if step := self._knobs.focus_step_nm:
            optics = replace(optics, defocus=step * round(optics.defocus / step, 0))
        most_nm = self._scenario.image_shift.ignored_beyond_nm
        if most_nm is not None and abs(optics.image_shift) > most_nm:
            optics = replace(optics, image_shift=self.optics.image_shift)
        settings = {coil: optics[knob] for knob, coil in self.coils.items()}
        settings[self.probe_coil] = settings.get(self.probe_coil, 0) + optics.probe_tilt
        for coil, setting in settings.items():
            coil.move(setting, time)
        self.optics = optics

    def turn(self, name: str, by: complex, time: float) -> None:
        """Move one setting, as an operator would."""
        changes: dict[str, Any] = {name: getattr(self.optics, name) + (by.real if name == Knob.DEFOCUS else by)}
        self.apply(replace(self.optics, **changes), time)

    def tilt(self, time: float) -> complex:
        return self._true_tilt(self.coils[Knob.BEAM_TILT].value(time) + self._probe.value(time))

    def coil_shift(self, tilt: complex) -> complex:
        """The image shift in nm that the coils add to the aberrations' at this true tilt."""
        knobs = self._knobs
        return complex(*knobs.tilt_shift_nm_rad) * tilt + complex(*knobs.tilt_shift_skew_nm_rad) * tilt.conjugate()

    def wavefront(self, time: float) -> Wavefront:
        return self._wavefront({knob: coil.value(time) for knob, coil in self.coils.items()})

    def standing_tilt(self) -> complex:
        """The true tilt once the probe tilt is removed."""
        return self._true_tilt(self.coils[Knob.BEAM_TILT].goal_at(self.optics.beam_tilt))

    def settled_tilt(self) -> complex:
        """The true tilt that the present settings come to, probe tilt included."""
        return self._true_tilt(self.coils[Knob.BEAM_TILT].goal + self._probe.goal)

    def settled_wavefront(self) -> Wavefront:
        return self._wavefront({knob: coil.goal for knob, coil in self.coils.items()})

    def disturb(self, change: Mapping[str, complex]) -> None:
        """Add to the effective aberrations about the standing tilt."""
        self._baseline += Wavefront.of(change).about(-self.standing_tilt())

    def _true_tilt(self, tilt: complex) -> complex:
        saturated = tilt * (1 - self._knobs.tilt_cubic * abs(1e3 * tilt / self._knobs.max_probe_tilt_mrad) ** 2)
        return saturated + 1e-3 * self._by_image_shift(self._scenario.image_shift.beam_tilt_mrad_per_um)

    def _by_image_shift(self, per_um: Matrix) -> complex:
        um = self.optics.image_shift / 1e3
        return complex(*(by_x * um.real + by_y * um.imag for by_x, by_y in per_um))

    def _wavefront(self, values: Mapping[Knob, complex]) -> Wavefront:
        defocus, stigmator = values[Knob.DEFOCUS], values[Knob.STIGMATOR]
        jump = self._jumps[0] * defocus + self._jumps[1] * stigmator  # no lens is perfectly centred
        defocus += self.height_nm + height_at(self.optics.image_shift, self._scenario)
        stigmator += self._by_image_shift(self._scenario.image_shift.astigmatism_nm_per_um)
        return self._baseline + Wavefront.of({"c11": jump, "c20": defocus, "c22": stigmator, "c31": values[Knob.COMA]})

    def _unit(self, knob: Knob) -> float:
        """Limits belong to the hardware, so in wrong units they are wrong too. A power of two gives no scale away."""
        return float(2 ** np.round(np.log2(self.coils[knob].response.scale)))
