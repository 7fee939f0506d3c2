"""Each fault of the simulator, against the real loop over a socket."""

import pytest
from msgspec.structs import replace

from agent.config import Limits, Pattern
from agent.control.run_session import MAY_BE_TILTED, UNCONFIRMED_MOVE
from agent.events import Corrected, EventStream, Tracked
from agent.results import KnobChange
from protocols import Busy, Knob, MicroscopeError
from sim import Camera, Fault
from tests.end_to_end.rig import START, TIGHT, WIDE, stubbed

EARLY = 7  # a frame that every run from this start reaches
BRIEF = replace(WIDE, pattern=Pattern(frames=13))


def flagged(result):
    return [frame.index for frame in result.frames if frame.flagged]


@pytest.mark.parametrize(
    ("fault", "spoiled", "reason"),
    [
        (Fault("lost_frame", EARLY), [EARLY], "lost"),
        (Fault("truncated_frame", 0, 2), [0, 1], "bytes"),
        (Fault("stale_frame", EARLY), [EARLY], "repeats"),
        (Fault("unsettled", EARLY), [EARLY], "had not settled"),
        (Fault("blanked_beam", EARLY, 3), [EARLY, EARLY + 1, EARLY + 2], "blank"),
        (Fault("specimen_lost", 0, 2), [0, 1], "specimen"),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_spoiled_frames_are_flagged_and_the_run_converges(serve, fault, spoiled, reason):
    rig = serve(fault)
    result = rig.align()
    rig.assert_aligned_by(result)
    assert flagged(result) == spoiled
    assert all(reason in result.frames[index].reason for index in spoiled)
    rig.assert_free_and_usable()


@pytest.mark.parametrize(
    "fault",
    [
        Fault("late_frame", EARLY, duration_s=0.3),
        Fault("duplicate_frame", EARLY, 3),
        Fault("reordered_frame", EARLY),
        *(Fault("lost_reply", frames=2, operation=each) for each in ("set", "expose", "claim", "release", "status")),
    ],
    ids=lambda fault: fault.kind + f"-{fault.operation}" * (fault.kind == "lost_reply"),
)
@stubbed
def test_a_fault_of_the_link_costs_no_frame_and_repeats_no_command(serve, fault):
    rig = serve(fault)
    result = rig.align()
    rig.assert_aligned_by(result)
    assert rig.exposures > EARLY + 1, "the run ended before the fault"
    assert (flagged(result), len(result.frames), result.left_changed) == ([], rig.exposures, rig.moved())
    rig.assert_free_and_usable()


@pytest.mark.parametrize("by_nm", [(1, -0.5), (12, -5)])
def test_a_stage_jump_is_not_taken_for_an_aberration(serve, by_nm):
    rig = serve(Fault("stage_jump", EARLY, by_nm=by_nm))
    rig.assert_aligned_by(rig.align())
    measured = serve(Fault("stage_jump", EARLY, by_nm=by_nm)).align(BRIEF, measure_only=True)
    assert measured.warnings == [f"the image jumped at frame {EARLY}"]
    rig.assert_free_and_usable()


def test_no_correction_rests_on_first_frames_that_disagree(serve):
    rig = serve(Fault("unsettled", 1, 3))
    result = rig.align(probing_focus=False)
    rig.assert_aligned_by(result)
    first = result.corrections[0].change
    assert (first.defocus_nm, *first.stigmator_nm) == pytest.approx((600, -120, 60), abs=20)


@pytest.mark.parametrize("scenario", [{"specimen": "vacuum"}, {"faults": [Fault("blanked_beam", 0, 1000)]}], ids=str)
def test_with_nothing_to_see_there_is_no_estimate_and_nothing_moves(serve, scenario):
    rig = serve(*scenario.get("faults", ()), specimen=scenario.get("specimen", "carbon"))
    result = rig.align()
    assert (result.status, result.exit_code, result.aberrations, result.corrections) == ("no_estimate", 3, {}, [])
    assert not any(optics[knob] for optics in rig.applied for knob in Knob)
    rig.assert_untilted()


def after_first_correction(rig, kind):
    """Events that start a lasting fault with the next exposure."""

    def strike(event):
        if isinstance(event, Corrected) and not rig.scenario.fault:
            rig.scenario = replace(rig.scenario, fault=(Fault(kind, rig.exposures, 1000),))

    return EventStream([strike])


@pytest.mark.parametrize(("frames", "status"), [(120, "no_estimate"), (8, "not_converged")])
def test_a_correction_that_no_frame_could_check_is_taken_back(rig, frames, status):
    result = rig.align(replace(WIDE, limits=Limits(frames)), after_first_correction(rig, "specimen_lost"))
    assert (result.status, result.aberrations) == (status, {})
    assert [each.taken_back for each in result.corrections] == [True]
    assert rig.moved() == result.left_changed == KnobChange()
    rig.assert_free_and_usable()


@pytest.mark.parametrize("kind", ["stuck_knob", "reversed_knob"])
@pytest.mark.parametrize(("knob", "name"), [("defocus", "c20"), ("stigmator", "c22"), ("beam_tilt", "c31")])
def test_a_knob_that_fails_is_named_and_put_back(serve, kind, knob, name):
    rig = serve(Fault(kind, knob=knob), start=replace(START, c20_nm=-650))
    before = rig.truth()[name]
    result = rig.align()
    assert (result.status, result.exit_code) == ("not_converged", 3)
    assert f"the {knob.replace('_', ' ')} knob is stuck, reversed" in result.message
    assert result.corrections[-1].taken_back
    assert (rig.read()[Knob(knob)], result.left_changed) == (0, rig.moved())
    assert abs(rig.truth()[name] - before) < 0.02 * abs(before)
    rig.assert_untilted()
    rig.assert_free_and_usable()


def test_a_reversed_knob_that_takes_the_image_beyond_the_tracker_is_put_back_too(serve):
    rig = serve(Fault("reversed_knob"), start=replace(START, c20_nm=-1500))
    result = rig.align()
    assert (result.exit_code, rig.moved()) == (3, KnobChange())
    assert "reversed" in result.message
    assert rig.truth()["c20"] == pytest.approx(-1500, abs=10)


def test_a_knob_that_fails_only_for_the_last_trims_is_found_out(serve):
    rig, usual = serve(camera=Camera((256, 256))), TIGHT
    rig.assert_aligned_by(rig.align(usual), usual)
    before = rig.read().stigmator
    for kind in ("stuck_knob", "reversed_knob"):
        rig.scenario = replace(rig.scenario, fault=(Fault(kind, knob="stigmator"),))
        rig.set_aberrations({"c22": 4.5})
        assert "the stigmator knob is stuck, reversed" in rig.align(usual).message, kind
        assert abs(rig.truth()["c22"]) < 4.5 + usual.tolerance.astigmatism_nm, kind
        assert rig.read().stigmator == before, kind


@pytest.mark.parametrize("kind", ["stuck_knob", "reversed_knob"])
def test_a_probe_tilt_that_fails_gives_no_success_and_leaves_nothing_changed(serve, kind):
    rig = serve(Fault(kind, knob="probe_tilt"))
    result = rig.align()
    assert (result.exit_code, rig.moved()) == (3, KnobChange())
    rig.assert_untilted()
    rig.assert_free_and_usable()


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (Fault("magnification_change", EARLY), "someone else changed the magnification"),
        (Fault("optics_change", EARLY, knob="stigmator", by_nm=(0, 40)), "the stigmator is not where it was set"),
        (Fault("busy", EARLY, duration_s=0.2), "the operator is using the microscope"),
        (Fault("restart", EARLY), "restarted"),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
@stubbed
def test_someone_else_at_the_microscope_ends_the_run_with_exit_4(serve, fault, said):
    rig = serve(fault)
    result = rig.align(measure_only=True)
    assert (result.status, result.exit_code, result.left_changed) == ("microscope_error", 4, KnobChange())
    assert said in result.message
    assert rig.read().stigmator == fault.offset, "the operator's own change stands"
    rig.assert_untilted()
    rig.assert_free_and_usable()


@pytest.mark.parametrize(
    ("fault", "kept"),
    [(Fault("optics_change", 20, by_nm=(200, 0)), False), (Fault("busy", 20), False), (Fault("restart", 20), True)],
    ids=lambda value: getattr(value, "kind", ""),
)
@stubbed
def test_no_estimate_is_reported_for_a_microscope_that_someone_else_has_taken_over(serve, fault, kept):
    result = serve(fault).align(measure_only=True)
    assert (result.status, bool(result.aberrations)) == ("microscope_error", kept)
    assert result.initial_aberrations["c20"].re_nm == pytest.approx(START.c20_nm, abs=20)


def test_a_busy_microscope_is_not_touched(serve):
    rig = serve(Fault("busy", duration_s=1000))
    with pytest.raises(Busy):
        rig.align()
    assert rig.applied == []


def test_a_change_that_no_readback_shows_is_measured_and_corrected(rig):
    def disturb(event):
        if isinstance(event, Tracked) and event.frame.index == EARLY:
            rig.before_exposure = once

    def once():
        rig.set_aberrations({"c22": rig.truth()["c22"] + 60})
        rig.before_exposure = lambda: None

    events = EventStream([disturb])
    result = rig.align(replace(WIDE, pattern=replace(WIDE.pattern, frames=20)), events, measure_only=True)
    assert abs(result.aberrations["c22"].value - rig.truth()["c22"]) < WIDE.tolerance.astigmatism_nm
    rig.assert_free_and_usable()


@stubbed
def test_a_move_that_the_driver_refuses_is_reported_as_unconfirmed(rig):
    def refuse(optics, apply=rig.apply):
        if optics.defocus:
            raise MicroscopeError("the lens supply is off")
        apply(optics)

    rig.apply = refuse
    result = rig.align()
    assert (result.exit_code, result.message, result.warnings[-1]) == (4, "the lens supply is off", UNCONFIRMED_MOVE)
    rig.assert_untilted()


@stubbed
def test_a_tilt_that_cannot_be_removed_is_not_hidden_by_an_earlier_error(rig):
    def fail(optics, apply=rig.apply):
        if rig.exposures > EARLY and rig.read().probe_tilt:
            raise MicroscopeError("the cable is out")
        apply(optics)

    rig.apply = fail
    result = rig.align(measure_only=True)
    del rig.apply
    assert (result.exit_code, result.message) == (4, f"the cable is out. {MAY_BE_TILTED}")
    rig.assert_free_and_usable()
