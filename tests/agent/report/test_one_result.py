"""The terminal, the live page and the report say the same of one result."""

import json

import pytest
from msgspec.structs import replace

from agent.display.summary import summarise
from agent.events import Corrected, Estimated, Finished, Flagged, Notice, Tracked, decode_event, encode_event
from agent.recording import open_recording
from agent.report import write_report
from agent.report.run import gather
from agent.results import KnobChange, Proposal, Result, Value
from agent.service.web.state import PageState
from agent.service.web.stops import KEPT
from agent.service.welcome import Story
from tests.agent.browser import page, set_width, text
from tests.agent.display.story import STARTED as PLAIN_START
from tests.agent.display.story import value
from tests.agent.display.test_views import drawn
from tests.agent.report.test_report import AFTER, BEFORE, CORRECTION, FRAMES, GOOD, Page, record
from tests.end_to_end.rig import until

STARTED = replace(PLAIN_START, voltage_kv=300.0, cs_nm=2.7e6, prior_nm={"c20": 3000.0, "c22": 500.0, "c31": 1e4})
# 300 nm of coma is 300 / (3 × 2.7 mm) of tilt, and a phase of π/4 at (8 × (1.97 pm)² × 300 nm / 3)^⅓.
ALIGNED = replace(GOOD, beam_tilt_mrad=0.03704, coma_limit_a=1.458, dose_e_a2=4.5)
COMA = "Coma: 0.0370 ± 0.0074 mrad of beam tilt, which allows 1.5 Å (1.6 Å at 2 sigma)"
TILES = [[1.0, 1.0, 0.0], [1.0, 0.5, 0.1]]


def story(result):
    """On the way, it shows other flags and estimates than the result has."""
    live = [*map(Tracked, FRAMES), Flagged(1, "dark"), Corrected(CORRECTION), Estimated(5, BEFORE)]
    return [STARTED, *live, decode_event(encode_event(Finished.of(result)))]


def state_after(events):
    state = PageState()
    for event in events:
        state(event)
    return state


@pytest.fixture
def views(tmp_path):
    def views(result, **options):
        write_report(record(tmp_path / "run", result, **options), tmp_path / "page.html")
        shown = json.dumps(state_after(story(result)).document(), ensure_ascii=False)
        terminal = [" ".join(each.split()) for each in (summarise(result), drawn(story(result), 200))]
        return [*terminal, shown, Page(tmp_path / "page.html").text]

    return views


def test_each_gives_coma_as_a_tilt_and_a_resolution_the_confirmation_and_the_dose(views):
    for view in views(ALIGNED, keep_frames=False):
        assert COMA in view and "Confirmed by frames" in view and "4.5 e/Å²" in view


def test_each_says_that_a_stop_ended_on_a_prediction_and_has_no_tilt_for_a_corrected_column(views):
    for view in views(replace(ALIGNED, confirmed=False, beam_tilt_mrad=None)):
        assert "values are predicted" in view and "Confirmed" not in view and "Coma allows 1.5 Å" in view


def test_each_has_a_dry_runs_moves(views):
    proposed = Proposal(KnobChange(412.0), KnobChange(-398.0))
    for view in views(replace(ALIGNED, status="measured", corrections=[], proposed=proposed)):
        assert "In true units: defocus +412.0 nm" in view and "own: defocus -398.0 nm" in view


def test_a_result_from_before_it_was_stored_whether_frames_confirmed_it_is_confirmed(tmp_path):
    stored = record(tmp_path, GOOD) / "result.json"
    stored.write_text(json.dumps({k: v for k, v in json.loads(stored.read_text()).items() if k != "confirmed"}))
    assert gather(open_recording(tmp_path)).result.confirmed


def test_the_result_overrules_the_flags_and_estimates_that_were_shown_on_the_way():
    frames = [replace(frame, flagged=frame.index > 1, reason="still") for frame in FRAMES]
    events = story(Result("interrupted", "stopped", frames=frames))
    shown = state_after(events).document()
    assert (shown["flag_count"], shown["flags"][-1], shown["correction_count"]) == (4, "Frame 2: still", 0)
    assert [flagged for *_, flagged in shown["tilts"]] == [False, False, True, True, True, True]
    assert {each["estimate"] for each in shown["aberrations"]} == {"No estimate"}
    assert "Flagged frames: 4" in drawn(events) and "-900" not in drawn(events)


def test_the_page_and_the_report_set_a_value_against_its_tolerance_alike(views):
    *_, shown, report = views(ALIGNED)
    assert [each["standing"] for each in json.loads(shown)["aberrations"]] == ["within", "within", "unsure"]
    assert (report.count("within the tolerance of"), report.count("unsure against the tolerance of 200")) == (2, 1)


def test_the_prior_is_not_shown_as_an_estimate_and_a_wide_one_gets_only_its_band():
    early = {"c20": value(-9000.0, 0.0, 2000.0), "c22": value(3.0, 1.0, 480.0), "c31": value(300.0, 0.0, 2000.0)}
    defocus, astigmatism, coma = state_after([STARTED, Estimated(1, early)]).document()["aberrations"]
    assert defocus["history"] == [(1, 8500.0, 4000.0, True)]
    assert (astigmatism["estimate"], astigmatism["history"]) == ("No estimate", [])
    assert coma["history"] == [(1, 300.0, 4000.0, False)]
    assert coma["in_words"] == "Coma: 0.04 ± 0.25 mrad of beam tilt, which allows 1.5 Å (3.5 Å at 2 sigma)"


def test_a_tilted_frames_rings_do_not_stand_for_the_aligned_column(tmp_path):
    frames = [replace(frame, tilt_x_mrad=10.0 * (frame.index > 2)) for frame in FRAMES]
    run = gather(open_recording(record(tmp_path, replace(GOOD, frames=frames), frames)))
    assert [view.rings_are_calculated for view in run.views] == [False, True]


def test_rings_from_before_a_last_correction_do_not_dispute_what_it_is_predicted_to_leave(views, monkeypatch):
    rings = Result("measured", "", aberrations=BEFORE, initial_aberrations=BEFORE)
    monkeypatch.setattr("agent.report.second_opinion.measure_recording", lambda _: rings)
    report = views(replace(ALIGNED, confirmed=False))[-1]
    assert "Before Predicted Target" in report and "The two methods agree" in report


@pytest.mark.parametrize(("is_stop", "command"), [(False, "restore --last`"), (True, "restore --last-stop`")])
def test_a_failed_stop_is_undone_alone_and_not_with_the_mornings_alignment(is_stop, command):
    moving = [replace(STARTED, is_stop=is_stop), Corrected(CORRECTION)]
    assert command in state_after(moving).document()["if_cut"]
    failed = [*moving, Finished.of(replace(GOOD, status="not_converged", is_stop=is_stop))]
    assert command in state_after(failed).document()["next"] and command in drawn(failed, 200)


def test_a_late_monitor_hears_of_a_failure_whatever_was_said_since():
    told = Story()
    for number, event in enumerate([Notice("gone", cause="unreachable"), Notice("disk is full")]):
        told.add(numbered := replace(event, number=number), encode_event(numbered))
    assert [each["message"] for each in json.loads(told.welcome())["recent"]] == ["gone", "disk is full"]


def stop(coma_nm):
    found = AFTER | {"c31": Value(coma_nm, 0.0, 40.5, 40.5)}
    return [STARTED, Finished.of(replace(GOOD, aberrations=found))]


def test_the_stops_outlive_their_agents_are_bounded_and_are_of_one_microscope():
    state = state_after([*stop(81.0), STARTED, Finished.of(Result("no_estimate", "empty"))])
    state.forget()
    for event in stop(162.0):
        state(event)
    night = state.stops()
    assert (night["failed"], night["plots"][1]["left"]) == ([1], [(0.01, 0.01), None, (0.02, 0.01)])
    assert night["plots"][0]["found"] == [(80.0, 1.0), None, (80.0, 1.0)]
    for event in stop(81.0) * KEPT:
        state(event)
    assert state.stops()["count"] == KEPT
    for event in (replace(STARTED, microscope="another"), Finished.of(GOOD)):
        state(event)
    assert state.stops() is None


def test_the_page_draws_the_stops_and_the_tiles_once_there_are_any(browser, capsys):
    with page(capsys) as (events, url):
        browser.get(url)
        for event in stop(81.0):
            events.emit(event)
        until(lambda: text(browser, "h1") == "Converged")
        assert text(browser, "#night") == text(browser, "#used") == ""
        for event in (*stop(162.0), STARTED, Estimated(1, AFTER, tile_weights=TILES)):
            events.emit(event)
        until(lambda: "Coma as beam tilt, mrad" in text(browser, "#night") and "60 %" in text(browser, "#used"))
    assert len(browser.find_elements("css selector", "#night .band")) == 2
    tints = [float(each.get_attribute("opacity")) for each in browser.find_elements("css selector", "#tiles rect")]
    assert tints == pytest.approx([0, 0, 0.7, 0, 0.35, 0.63])


@pytest.mark.parametrize("keep_frames", [True, False])
def test_a_report_with_tiles_fits_a_phone(browser, tmp_path, keep_frames):
    folder = record(tmp_path / "run", replace(ALIGNED, tile_weights=TILES), keep_frames=keep_frames)
    write_report(folder, tmp_path / "page.html")
    set_width(browser, 390)
    browser.get((tmp_path / "page.html").as_uri())
    assert "worth 60 %" in text(browser) and browser.find_elements("css selector", "img[alt*='parts of the frame']")
    cut = "return [...document.querySelectorAll('html, .scroll')].filter(it => it.scrollWidth > it.clientWidth).length"
    assert browser.execute_script(cut) == 0
    # A plot is drawn at 160 dots an inch with text of 9.5 points, which is then at least 12 px high.
    scale = browser.execute_script("return Math.min(...[...document.images].map(it => it.width / it.naturalWidth))")
    assert scale * 160 * 9.5 / 72 > 12
