"""The decision after a frame, from estimates that are written out here."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from agent.config import Config, Pattern, Target, Tolerance
from agent.control.corrector import Corrector
from agent.control.decide import LONG_RUN, Budget, Correct, Done, GiveUp, Goal, Measure, decide
from agent.control.outcomes import Outcome, failed_knob
from agent.control.planner import Planner
from agent.control.probing import LARGEST_STEP_NM
from agent.estimation.estimate import Cause, Doubt, Gain
from agent.estimation.estimator import Estimator
from agent.estimation.observation import Setup
from agent.estimation.readings import values_of
from agent.estimation.states import Belief
from agent.results import Value
from protocols import Knob, Optics

CONFIG = Config(tolerance=Tolerance(100, 20, 800))
KNOBS = SimpleNamespace(
    limits=(Knob.DEFOCUS, Knob.STIGMATOR, Knob.BEAM_TILT), allowed=lambda _, move: move, smallest_step=lambda _: 0
)
CORRECTOR = Corrector(CONFIG, KNOBS, 2.7e6)


def estimate_of(c20=-500.0, since=3, shown=True, config=CONFIG):
    """Every state is known to 0.5 % of its prior."""
    estimate = Estimator(config, Setup(300, 0.3, 2.7e6, method="combined")).estimate
    states = estimate.outlook.model.states
    belief = Belief(states.mean + c20 * (np.arange(states.size) == 2), np.diag((0.005 * states.sigma) ** 2))
    outlook = replace(estimate.outlook, belief=belief, optics=Optics(), field_nm=300)
    known = {"aberrations": values_of(states, belief), "gains": dict.fromkeys(Knob, Gain(shown=shown))}
    return replace(estimate, frames=5, doubt=None, frames_since_change=since, outlook=outlook, **known)


def decision(estimate, budget=None, config=CONFIG, **goal):
    corrector = Corrector(config, KNOBS, 2.7e6)
    planner = Planner(estimate.outlook, Optics(), 0.01, corrector.tolerance, estimate.frames)
    return decide(estimate, Goal(corrector, **goal), budget or Budget(50), planner)


def outcome(move_nm, effect_nm, sigma_nm=2.0):
    def at(nm):
        return {"c20": Value(nm, 0, sigma_nm, 0), "c22": Value(0, 0, 1, 1), "c31": Value(0, 0, 50, 50)}

    moves, before = {Knob.DEFOCUS: complex(move_nm)}, at(-500 - move_nm)
    return Outcome(
        moves, before, CORRECTOR.intended(before, moves), after=at(-500 - move_nm + effect_nm), verified=True
    )


def test_a_run_ends_only_after_two_good_frames_have_followed_its_correction():
    budget = Budget(50, outcomes=[outcome(400, 400)], unchecked=1)
    assert [decision(estimate_of(since=each), budget) for each in (0, 1, 2)] == [Measure(), Measure(), Done()]


def test_a_stop_may_end_on_a_move_of_a_knob_that_has_shown_what_it_does():
    moves = {Knob.DEFOCUS: pytest.approx(400)}
    assert decision(estimate_of(-900), may_predict=True) == Correct(moves, last=True)
    assert decision(estimate_of(-900, shown=False), may_predict=True) == decision(estimate_of(-900)) == Correct(moves)


def test_no_correction_is_made_that_no_frames_are_left_to_check():
    assert decision(estimate_of(-900), Budget(1)) == Measure()
    assert decision(estimate_of(-900), Budget(0)).cause is Cause.FRAMES


def test_a_specimen_at_focus_is_taken_into_underfocus_only_if_that_is_allowed():
    config = Config(target=Target(defocus_nm=0), tolerance=Tolerance(3, 2, 100))
    estimate = estimate_of(0.0, config=config)
    step = decision(estimate, config=config)
    assert step.probing and -LARGEST_STEP_NM <= step.moves[Knob.DEFOCUS].real < -300
    assert not isinstance(decision(estimate, config=config, may_probe_focus=False), Correct)
    assert not isinstance(decision(estimate, Budget(50, has_probed=True), config), Correct)


def test_the_way_back_from_a_probing_step_ends_it_whatever_the_knobs_gain():
    estimate = replace(estimate_of(-1500), gains=dict.fromkeys(Knob, Gain(1.25)))
    back = decision(estimate, Budget(50, focus_step_nm=-800, has_probed=True))
    assert back == Correct({Knob.DEFOCUS: pytest.approx(800)}, probing=False)


def test_a_run_that_is_far_from_confirming_gives_up_however_many_frames_are_left():
    config = Config(tolerance=Tolerance(0.01, 0.01, 1))
    estimate = estimate_of(config=config)
    estimate = replace(estimate, frames=LONG_RUN, outlook=replace(estimate.outlook, noise_is_known=True))
    ended = decision(estimate, Budget(60), config, may_probe_focus=False)
    assert ended.cause is Cause.NOISE and ended.reachable["c20"] > 2 * estimate.aberrations["c20"].sigma


def test_a_stop_waits_for_the_drift():
    fast, slow = (replace(estimate_of(), drift_nm_s=Value(each, 0, 0.02, 0.02)) for each in (0.5, 0.1))
    assert [decision(each, max_drift_nm_s=0.2) for each in (fast, slow)] == [Measure(after_a_pause=True), Done()]


@pytest.mark.parametrize(("cause", "taken_back"), [(Cause.SPECIMEN_LOST, 1), (Cause.WRONG_TILTS, 2)])
def test_a_lasting_doubt_takes_back_what_rested_on_it(cause, taken_back):
    budget, doubted = Budget(50, outcomes=[outcome(400, 400)] * 2, unchecked=1), Doubt(cause, "")
    assert decision(replace(estimate_of(-900), doubt=doubted, frames_in_doubt=3), budget) == Measure()
    assert decision(replace(estimate_of(-900), doubt=doubted, frames_in_doubt=15), budget) == GiveUp(cause, taken_back)


@pytest.mark.parametrize(
    ("outcomes", "taken_back"),
    [
        ([outcome(400, 700)], None),  # the specimen sagged
        ([outcome(400, 700), outcome(-300, -300)], None),
        ([outcome(400, 400), outcome(400, 900), outcome(-500, -1100)], 2),
        ([outcome(400, 0)], 1),
        ([outcome(400, -400)], 1),
        ([outcome(5, 0, 0.3)] * 2, None),  # backlash
        ([outcome(5, 0, 0.3)] * 3, 3),
        ([outcome(0.5, 0, 0.02)] * 3, None),  # too small to matter
    ],
)
def test_a_knob_is_blamed_only_for_what_a_changing_specimen_would_not_do(outcomes, taken_back):
    failure = failed_knob(Corrector(Config(), KNOBS, 2.7e6), outcomes)
    assert (failure and failure.corrections) == taken_back


@pytest.mark.parametrize(("field_nm", "largest"), [(3000, 0.01), (100, 0.005)])
def test_tilts_keep_the_image_within_the_field(field_nm, largest):
    outlook = replace(estimate_of(-5000).outlook, field_nm=field_nm)
    assert 0.5 * largest < abs(Planner(outlook, Optics(), 0.01, CORRECTOR.tolerance, 8).next_tilt()) < 1.001 * largest


def test_tilts_grow_no_faster_than_the_pattern_allows():
    pattern = Pattern(first_tilt_mrad=2, ramp_frames=8, max_tilt_mrad=10)
    outlook = estimate_of(config=Config(pattern=pattern)).outlook
    assert 0 < abs(Planner(outlook, Optics(), 0.02, CORRECTOR.tolerance, 2).next_tilt()) < 4.001e-3
