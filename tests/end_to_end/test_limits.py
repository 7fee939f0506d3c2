import re
from itertools import pairwise

import pytest
from msgspec.structs import replace

from agent.config import Limits, Model, Pattern, Tolerance
from protocols import Knob
from sim import Knobs, Start
from tests.end_to_end.rig import START, TIGHT, WIDE, stubbed

ROUNDING = 1 + 1e-9


def largest_step(rig, knob):
    return max(abs(after[knob] - before[knob]) for before, after in pairwise(rig.applied))


@stubbed
def test_no_step_and_no_tilt_is_larger_than_the_config_allows(rig):
    limits = Limits(defocus_step_nm=200, stigmator_step_nm=50, beam_tilt_step_mrad=0.2)
    rig.assert_aligned_by(rig.align(replace(WIDE, limits=limits, pattern=Pattern(max_tilt_mrad=12))))
    steps = [largest_step(rig, knob) for knob in (Knob.DEFOCUS, Knob.STIGMATOR, Knob.BEAM_TILT)]
    assert steps == pytest.approx([200, 50, 0.2e-3])
    assert max(abs(optics.probe_tilt) for optics in rig.applied) <= 12e-3 * ROUNDING


@stubbed
def test_the_microscopes_limits_hold_where_they_are_tighter(serve):
    rig = serve(start=replace(START, c22_nm=(700, 0)))
    rig.assert_aligned_by(
        rig.align(replace(WIDE, limits=Limits(stigmator_step_nm=5000), pattern=Pattern(max_tilt_mrad=50)))
    )
    assert largest_step(rig, Knob.STIGMATOR) == pytest.approx(500, rel=1e-3)
    assert max(abs(optics.probe_tilt) for optics in rig.applied) <= 20e-3


@stubbed
def test_a_knob_stops_at_its_total_limit_and_the_run_says_so(rig):
    result = rig.align(replace(WIDE, limits=Limits(defocus_total_nm=250)))
    assert (result.status, result.exit_code) == ("not_converged", 3)
    assert "at their limits" in result.message and "defocus off by" in result.message
    assert max(abs(optics.defocus) for optics in rig.applied) == pytest.approx(250)
    rig.assert_free_and_usable()


@stubbed
def test_a_limit_of_zero_leaves_that_knob_alone(rig):
    result = rig.align(replace(WIDE, limits=Limits(beam_tilt_total_mrad=0)))
    assert result.status == "converged"
    assert any("coma was left alone" in warning for warning in result.warnings)
    assert not any(optics.beam_tilt for optics in rig.applied)


@stubbed
def test_no_more_frames_are_taken_than_allowed(serve):
    rig = serve(start=Start(c20_nm=-3000))
    result = rig.align(replace(WIDE, limits=Limits(frames=11)))
    assert (result.exit_code, rig.exposures) == (3, 11)


@pytest.mark.parametrize("order", [5, 9])
def test_a_model_of_a_higher_order_corrects_coma_too(rig, order):
    rig.assert_aligned_by(rig.align(replace(WIDE, model=Model(order))))


def test_a_tolerance_out_of_reach_ends_the_run_early_and_the_one_that_it_names_can_be_met(serve):
    result = serve().align(replace(WIDE, tolerance=Tolerance(10, 8, 3)))
    assert (result.status, result.cause) == ("not_converged", "noise")
    assert len(result.frames) <= 25
    reachable = float(re.search(r"can confirm coma within (\d+) nm", result.message)[1])
    rig, wider = serve(), replace(WIDE, tolerance=Tolerance(10, 8, 1.5 * reachable))
    rig.assert_aligned_by(rig.align(wider), wider)


def test_a_focus_knob_that_cannot_reach_the_target_is_named(serve):
    rig = serve(start=replace(START, c20_nm=-1116), knobs=Knobs(gain_error=0, hysteresis=0, focus_step_nm=16))
    result = rig.align(replace(TIGHT, tolerance=Tolerance(5, 8, 800)))
    assert (result.status, result.cause) == ("not_converged", "knob_step")
    assert len(result.frames) <= 25
    assert result.aberrations["c20"].re_nm == pytest.approx(rig.truth()["c20"].real, abs=4)
