"""The microscope under control, in true units on the camera's axes, behind the agent's own limits."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from math import hypot

from agent.config import Limits
from agent.estimation.observation import Known, Observation, Setup
from agent.microscope.controls import MARGIN, Controls, Moves, with_knobs
from agent.microscope.response import PROBE_TILT, Behaviour, Response
from protocols import Knob, KnobLimit, Optics
from protocols.client import Client

AGEING, KNOB_AGEING = 3e-4, 0.01  # one sigma of how the tilts and the other knobs may have changed since a calibration


class CalibratedColumn:
    """Several exposures may be under way. The client holds the lease. With no `behaviour`, the knobs count as true.

    `before` is what the microscope read when control was taken, and the total limits count from `origin`.
    These two, `own_settings` and `changed` are in the microscope's own units.
    """

    def __init__(
        self,
        client: Client,
        limits: Limits,
        before: Optics,
        origin: Optics | None = None,
        behaviour: Behaviour | None = None,
    ) -> None:
        behaviour = behaviour or Behaviour(dict.fromkeys((PROBE_TILT, *Knob), Response()))
        self._controls, self._settle_s = Controls(client, before, behaviour.approaches), behaviour.settle_s
        self._responses = {Knob.DEFOCUS: Response(), **behaviour.responses}  # the focus scale is the reference
        self._gains = {knob: self._responses.get(knob, Response()).gain for knob in Knob}
        self._probe, self._known = self._responses[PROBE_TILT], _known(behaviour)
        self.description, self.before = client.description, self._controls.before
        self.settings = self._start = self._in_true_units(self.before)
        self._origin = self._in_true_units(origin or self.before)
        self._under_way: deque[tuple[Optics, Optics]] = deque()  # in true units, and in the microscope's own
        self.max_tilt = self._reach(PROBE_TILT, self.description.max_probe_tilt)
        self.limits = {
            knob: KnobLimit(min(own.step, theirs.step * self._gains[knob].least * MARGIN), total)
            for knob, own in limits.by_knob().items()
            if knob in self._responses and (theirs := self.description.knobs.get(knob))
            if own.step and (total := min(own.total, self._reach(knob, theirs.total)))
        }

    def allow_long_focus_moves(self, step_nm: float) -> None:
        """Lets one correction of the focus go this far, in as many commands as the microscope's own step needs."""
        if limit := self.limits.get(Knob.DEFOCUS):
            self.limits[Knob.DEFOCUS] = replace(limit, step=step_nm)

    @property
    def setup(self) -> Setup:
        mode, error = self.description.mode, self._probe.error
        return Setup(mode.voltage_kv, mode.pixel_size_nm, self.description.cs_nm, error, instrument=self._known)

    @property
    def own_settings(self) -> Optics:
        return self._controls.settings

    @property
    def own_in_effect(self) -> Optics:
        return self._controls.in_effect(self.own_settings)

    @property
    def in_effect(self) -> Optics:
        """The settings, with each knob that moves in whole steps at the value that it took."""
        return self._taken(self.settings, self.own_settings)

    def smallest_step(self, knob: Knob) -> float:
        return self._controls.smallest_step(knob) * self._gains[knob].most

    @property
    def pending(self) -> list[complex]:
        """The tilts of the exposures under way."""
        return [asked.probe_tilt for asked, _ in self._under_way]

    def request(self, tilt: complex) -> None:
        self._controls.request(self._probe.gain.inverse(tilt), self._settle_s)
        self._under_way.append((replace(self.settings, probe_tilt=tilt), self.own_settings))

    async def receive(self) -> Observation:
        """The oldest exposure under way. Raises `MicroscopeError` if someone else has changed the microscope."""
        asked, own = self._under_way.popleft()
        seen = await self._controls.receive()
        return replace(
            seen, optics=replace(self._taken(asked, own), probe_tilt=self._probe.gain(seen.optics.probe_tilt))
        )

    def abandon(self) -> None:
        """Stop waiting for the exposures under way."""
        self._under_way.clear()
        self._controls.abandon()

    def allowed(self, knob: Knob, move: complex) -> complex:
        """As much of this move as the step and total limits leave, in whole steps of a knob that has them."""
        if not move or not (limit := self.limits.get(knob)):
            return 0j
        move *= min(1.0, limit.step / abs(move))
        so_far = self.settings[knob] - self._origin[knob]
        along = (so_far * move.conjugate()).real / abs(move)
        room = max(0.0, along**2 + limit.total**2 - abs(so_far) ** 2) ** 0.5 - along
        move *= min(1.0, max(0.0, room) / abs(move))
        if step := self._controls.smallest_step(knob):
            steps = self._gains[knob].inverse(move) / step
            whole = round if abs(move) + self.smallest_step(knob) < min(room, limit.step) else int
            move = self._gains[knob](step * complex(whole(steps.real), whole(steps.imag)))
        return move

    async def move(self, moves: Moves) -> None:
        await self.go_to(with_knobs(self.settings, {knob: self.in_effect[knob] + by for knob, by in moves.items()}))

    async def go_to(self, goal: Optics) -> None:
        moved = {knob: goal[knob] for knob in self.description.knobs if goal[knob] != self.settings[knob]}
        self.settings = with_knobs(self.settings, moved)
        # Counted from the start, so that a knob that is taken back reads as it did to the last bit.
        ways = {knob: self._gains[knob].inverse(goal[knob] - self._start[knob]) for knob in moved}
        await self._controls.go_to({knob: self.before[knob] + way for knob, way in ways.items()})

    async def shift_to(self, shift_nm: complex) -> None:
        """The image shift has no calibration: it stays in the microscope's own units and axes."""
        try:
            await self._controls.shift_to(shift_nm)
        finally:
            self.settings = replace(self.settings, image_shift=self.own_settings.image_shift)

    async def take_up_backlash(self) -> None:
        """Before the first frame, so that even the smallest correction has the effect that is expected of it."""
        await self._controls.go_to({knob: self.own_settings[knob] for knob in self.limits})

    async def changed_by_others(self, knob: Knob, *, suspected: bool) -> bool:
        return await self._controls.changed_by_others(knob, suspected=suspected)

    async def untilt(self) -> None:
        """From the side that the frames saw. The server removes the probe tilt too, but from wherever it is."""
        if run_up := self._controls.run_up(PROBE_TILT):
            await self._controls.tilt_through([-run_up, 0j])

    async def blank(self, blanked: bool) -> None:
        self.settings = replace(self.settings, blanked=blanked)
        await self._controls.blank(blanked)

    def changed(self) -> dict[Knob, complex]:
        """What this agent has moved since it took control."""
        return self._controls.changed()

    def in_own_units(self, moves: Moves) -> dict[Knob, complex]:
        """Takes moves in true nm and rad on the camera's axes, and returns what the microscope would be sent."""
        return {knob: self._gains[knob].inverse(move) for knob, move in moves.items()}

    def _taken(self, settings: Optics, own: Optics) -> Optics:
        taken = self._controls.in_effect(own)
        return with_knobs(
            settings, {knob: settings[knob] + self._gains[knob](taken[knob] - own[knob]) for knob in Knob}
        )

    def _in_true_units(self, optics: Optics) -> Optics:
        return with_knobs(optics, {knob: gain(optics[knob]) for knob, gain in self._gains.items()})

    def _reach(self, name: str, limit: float) -> float:
        """What a limit of the microscope's allows in every direction, with room for the approach."""
        return max(0.0, limit - abs(self._controls.run_up(name))) * self._responses[name].gain.least * MARGIN


def _known(behaviour: Behaviour) -> dict[str, Known]:
    """Where a run's filter starts from. The maps themselves are applied here, so it sees only what they miss."""
    if not (error := behaviour.responses[PROBE_TILT].error):
        return {}
    sigmas = {
        name: [hypot(error, AGEING)] * count for name, count in (("tilt_scale", 1), ("tilt_angle", 1), ("tilt_skew", 2))
    }
    sigmas |= {
        f"{knob.value}_gain": [hypot(each.error, KNOB_AGEING)] * 4
        for knob in Knob
        if (each := behaviour.responses.get(knob))
    }
    aged = {
        name: Known(each.value, [hypot(sigma, AGEING) for sigma in each.sigma])
        for name, each in behaviour.instrument.items()
    }
    return {name: Known([0.0] * len(each), each) for name, each in sigmas.items()} | aged
