import pytest

from agent.config import Config
from agent.control.corrector import Corrector
from agent.control.probation import Probation
from agent.results import Value
from protocols import Knob

CS_NM = 2.7e6
UNCORRECTED = (Knob.DEFOCUS, Knob.STIGMATOR, Knob.BEAM_TILT)


def corrector(knobs=UNCORRECTED, cs_nm=CS_NM, allowed=lambda knob, move: move):
    return Corrector(Config(), knobs, cs_nm, allowed)


def estimate(c20=-500, c22=0, c31=0, sigma=0.3):
    """The default target is −500 nm, and the tolerances are 3, 2 and 200 nm."""
    values = {"c20": (c20, sigma), "c22": (c22, sigma), "c31": (c31, 100 * sigma)}
    return {name: Value(z.real, z.imag, each, each) for name, (z, each) in values.items()}


@pytest.mark.parametrize(
    ("found", "unconfirmed"),
    [
        (estimate(-502, 1j, 100), []),
        (estimate(-502.2, 1.2j, 120), ["c20", "c22", "c31"]),
        (estimate(sigma=0.8), ["c22", "c31"]),
    ],
)
def test_an_aberration_is_confirmed_three_sigmas_inside_its_tolerance(found, unconfirmed):
    assert corrector().unconfirmed(found) == unconfirmed


def test_defocus_goes_to_the_target_and_astigmatism_to_zero():
    assert corrector().plan(estimate(-800, 40 - 30j)).moves == {Knob.DEFOCUS: 300, Knob.STIGMATOR: -40 + 30j}


@pytest.mark.parametrize("found", [estimate(-501, 0.5), estimate(-600, 80, 5000, sigma=50)], ids=["fine", "unsure"])
def test_nothing_is_corrected_within_tolerance_or_within_the_noise(found):
    assert corrector().plan(found) is None


def test_the_tilt_that_removes_coma_has_its_defocus_and_astigmatism_made_up_for():
    # About a tilt t, Cs gives c31 = 3·Cs·t, c20 = 2·Cs·|t|² and c22 = Cs·t². Coma adds −2 times the last two.
    tilt = 1e-3j
    moves = corrector().plan(estimate(c31=-3 * CS_NM * tilt)).moves
    assert moves == pytest.approx({Knob.BEAM_TILT: tilt, Knob.DEFOCUS: 5.4, Knob.STIGMATOR: -2.7})


def test_a_coma_knob_is_used_where_there_is_one():
    assert corrector(tuple(Knob)).plan(estimate(c31=3000j)).moves == {Knob.COMA: -3000j}


def test_a_tilt_cannot_remove_coma_where_cs_is_corrected():
    without_cs = corrector(cs_nm=5e3)
    assert without_cs.correctable(estimate()) == ["c20", "c22"]
    assert without_cs.plan(estimate(c31=3000)) is None


def test_a_move_is_cut_to_the_limits_and_no_room_gives_no_moves():
    assert corrector(allowed=lambda knob, move: move / 3).plan(estimate(-800)).moves == {Knob.DEFOCUS: 100}
    assert corrector(allowed=lambda knob, move: 0j).plan(estimate(-800)).moves == {}


@pytest.mark.parametrize(
    ("gain", "said"), [(-1, "made it worse"), (0, "did not have its effect"), (2.5, "made it worse")]
)
def test_a_reversed_stuck_or_far_too_strong_knob_fails(gain, said):
    plan = corrector().plan(estimate(-800))
    failure = corrector().failure(plan, estimate(-800 + 300 * gain))
    assert said in failure and "defocus knob" in failure


@pytest.mark.parametrize("gain", [0.5, 1, 1.5])
def test_a_knob_with_a_poor_gain_passes(gain):
    assert corrector().failure(corrector().plan(estimate(-800)), estimate(-800 + 300 * gain)) is None


def on_probation(astigmatism):
    """The failure, and how many corrections there were until then, for these values found in turn."""
    probation = Probation(corrector())
    for made, value in enumerate(astigmatism):
        found = estimate(c22=value, sigma=0.6)
        if failure := probation.judge(found):
            return made, failure.corrections
        probation.begin(corrector().plan(found))
    return None


def test_trims_of_a_stuck_knob_fail_together_and_are_all_taken_back():
    assert on_probation([100, 3, 3, 3, 3, 3, 3, 3]) == (6, 5)


def test_a_reversed_knob_goes_back_to_where_it_was_best():
    assert on_probation([100, 2, 4, 8, 16]) == (3, 2)


def test_a_correction_that_helped_before_the_knob_stuck_stands():
    probation = Probation(corrector())
    for value in (20, 12, 12, 12, 12):  # each trial is passed over, as large sigmas would let it pass
        probation.begin(corrector().plan(estimate(c22=value)))
    failure = probation.judge(estimate(c22=12, sigma=1.5))
    assert failure.corrections == 4


def test_trims_that_are_lost_in_backlash_at_first_pass():
    assert on_probation([100, 3, 3, 3, 1.5]) is None


def test_an_alignment_that_is_being_held_is_left_alone_until_it_may_be_outside_tolerance():
    holding = Corrector(Config(), UNCORRECTED, CS_NM, lambda knob, move: move, holding=True)
    inside = estimate(-501.7, 0.9, 90, sigma=0.5)
    assert corrector().plan(inside).moves
    assert (holding.unconfirmed(inside), holding.plan(inside)) == ([], None)
    assert holding.plan(estimate(-502.5, 0.9, 90, sigma=0.5)).moves == {Knob.DEFOCUS: 2.5}
