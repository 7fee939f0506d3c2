"""A focus step, against a made-up measurement whose defocus is too uncertain without one."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from agent.config import Config
from agent.control.planner import NO_STEP
from agent.control.policy import Policy
from agent.estimation.snapshot import Cause, Doubt, Snapshot
from agent.results import Value
from protocols import Knob, Optics


class Run:
    frames_to_check, largest_defocus_nm = 2, 5000.0

    def __init__(self, step_nm):
        self.frames, self.focus, self.moves = 22, 0.0, []
        self.column = SimpleNamespace(
            limits=[Knob.DEFOCUS],
            pending=[],
            in_effect=Optics(),
            allowed=lambda knob, move: complex(max(-step_nm, min(step_nm, move.real))),
        )
        self.session = SimpleNamespace(
            config=Config(),
            column=self.column,
            setup=SimpleNamespace(cs_nm=2.7e6, carried=None),
            job=SimpleNamespace(measure_only=False, probing_focus=True),
            most_frames=120,
            dose_limited=False,
            moves=SimpleNamespace(corrections=[]),
        )
        self.policy = Policy(self.session, self)

    def sigmas_after(self, frames, step=NO_STEP):
        return {"c20": 0.3 if step.frames > 2 else 3.0}

    def seen(self):
        found = {"c20": Value(-500 + self.focus, 0, 3, 0)}
        return Snapshot(self.frames, self.column.in_effect, found, None, reviewed=True, frames_since_change=10)

    def move(self):
        decision = self.policy.decide(seen := self.seen(), self.frames)
        self.policy.corrected(decision, seen)
        self.moves.append(decision.moves[Knob.DEFOCUS].real)
        self.session.moves.corrections.append(SimpleNamespace(after_frame=self.frames - 1))
        self.frames, self.focus = self.frames + 3, self.focus + self.moves[-1]

    def lose_the_specimen(self):
        lost = replace(self.seen(), doubt=Doubt(Cause.SPECIMEN_LOST, "", final=True), frames_since_change=0)
        return self.policy.decide(lost, trusted_at=self.frames - 3)


def test_a_step_goes_no_further_than_a_few_moves_can_come_back_from():
    run = Run(step_nm=100)
    for _ in range(6):
        run.move()
    assert run.moves == [-100] * 3 + [100] * 3


@pytest.mark.parametrize(("sigma_at", "cause"), [(lambda n: 1.5, Cause.NOISE), (lambda n: 1.5 * (40 / n) ** 0.5, None)])
def test_a_sigma_that_has_stopped_falling_ends_the_run_whatever_the_forecast(sigma_at, cause):
    run = Run(step_nm=500)
    run.sigmas_after = lambda frames, step=NO_STEP: {"c20": 0.1}
    for frames in range(10, 41):
        seen = replace(run.seen(), frames=frames, aberrations={"c20": Value(-500, 0, sigma_at(frames), 0)})
        run.policy.reviewed(seen)
        assert run.policy.decide(seen, frames).cause is (cause if frames == 40 else None)


@pytest.mark.parametrize("moves", [1, 2, 3, 4])
def test_a_run_that_fails_during_a_step_or_on_the_way_back_ends_where_the_step_began(moves):
    run = Run(step_nm=500)
    for _ in range(moves):
        run.move()
    assert run.moves == [-500, -500, 500, 500][:moves]
    assert run.lose_the_specimen().take_back == moves
