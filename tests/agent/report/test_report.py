from html.parser import HTMLParser

import numpy as np
import pytest
from msgspec.structs import replace

from agent.config import Config, Tolerance
from agent.estimation.observation import Observation, Setup
from agent.events import Corrected, Estimated, Notice, Tracked
from agent.recording import open_recording
from agent.recording.recorder import Recorder
from agent.report import pictures, second_opinion, write_report
from agent.report.contrast import predictions
from agent.report.notation import coma_as_tilt, usual_value, with_sigma
from agent.report.run import gather
from agent.results import Correction, FrameResult, KnobChange, Result, Truth, Value
from protocols import BadInput, Description, Mode, Optics
from tests.command import tiltloop

MARKUP = '<script>alert("x")</script>$\\frac$ {{ 7 * 7 }}'
TILTS_MRAD = [0, 3, 0, 5, 2, 0]
FRAMES = [FrameResult(k, 0.1 * k, tilt, 0.0, 0.1, 0.2, 0.01, 0.01, -0.01, 0.8) for k, tilt in enumerate(TILTS_MRAD)]
CORRECTION = Correction(2, KnobChange(defocus_nm=400.0))
BEFORE = {"c20": Value(-900.0, 0.0, 1.2, 0.0), "c22": Value(0.0, 80.0, 0.5, 0.5), "c31": Value(8100.0, 0.0, 81.0, 81.0)}
AFTER = {"c20": Value(-501.0, 0.0, 0.6, 0.0), "c22": Value(0.3, 0.4, 0.5, 0.5), "c31": Value(0.0, 300.0, 60.0, 60.0)}
GOOD = Result(
    "converged",
    "within tolerance",
    aberrations=AFTER,
    initial_aberrations=BEFORE,
    frames=FRAMES,
    corrections=[CORRECTION],
    left_changed=CORRECTION.change,
    drift_nm_s=(0.3, 0.4),
    confirmed=True,
)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.words).split())
        self.images = [attributes["alt"] for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words.append(data)


def record(folder, result, frames=FRAMES, pixels=None, name="Krios", trim_nm=0.0, config=None, **options):
    start = {"config": config or Config(), "setup": Setup(300.0, 0.1, 2.7e6), "optics_before": Optics()}
    description = Description(name, Mode(300.0, 0.1, 1e5), {}, 0.02)
    with Recorder(folder, **start, description=description, on_problem=pytest.fail, **options) as recorder:
        for frame in frames:
            image = (pixels or {}).get(frame.index, np.random.default_rng(frame.index).poisson(30, (64, 80)))
            optics = Optics(1e-3 * frame.tilt_x_mrad, defocus=400.0 * (frame.index > 2) + trim_nm * (frame.index > 4))
            recorder.add(Observation(frame.time_s, optics, image))
            recorder.on_event(Tracked(frame))
            recorder.on_event(Estimated(frame.index, AFTER if frame.index > 2 else BEFORE))
            if frame.index == 2:
                recorder.on_event(Corrected(CORRECTION))
        recorder.on_event(Notice(f"a notice from {name}"))
        if result:
            recorder.finish(result)
    return folder


@pytest.fixture
def report(tmp_path):
    def report(result, **options):
        write_report(record(tmp_path / "run", result, **options), tmp_path / "page.html")
        return Page(tmp_path / "page.html")

    return report


def test_a_good_run_has_its_verdict_first_then_its_numbers_and_pictures(report):
    page = report(replace(GOOD, truth=Truth({"c20": 401.2}, {"c20": 0.7})))
    assert page.text.index("Aligned Within tolerance.") < page.text.index("Aberrations")
    for expected in [
        "Defocus error, c20 400 nm → 1.0 nm ± 0.6 nm, within the tolerance of 3 nm",
        "300 nm ± 60 nm, unsure against the tolerance of 200 nm",
        "Astigmatism A1 = c22 80.00 ± 0.50 nm at 45°",
        "Coma B2 = c31/3 2 700 ± 27 nm at 0°",
        "1.000 ± 0.010 mrad",
        "Left changed on the microscope: defocus +400.0 nm",
        "6 exposed, 6 used, 0 flagged",
        "30 counts per pixel and frame, about 180 counts/Å²",
        "0.50 nm/s",
        "never saw: c20 401.2 → 0.7 nm.",
        "no Thon rings",
    ]:
        assert expected in page.text
    assert len(page.images) == 6 + 3 + 4  # before and after, convergence, and tracking
    links = [attributes[key] for _, attributes in page.tags for key in ("src", "href") if key in attributes]
    assert all(link.startswith("data:image/") for link in links)


def test_flagged_frames_show_their_reasons_and_foreign_text_stays_text(report):
    odd = {0: np.zeros((64, 80)), 1: None, 3: np.full((2, 300), np.nan)}
    frames = [replace(frame, flagged=True, reason=MARKUP) if frame.index in odd else frame for frame in FRAMES]
    result = replace(GOOD, frames=frames, message=MARKUP, warnings=[MARKUP])
    page = report(result, frames=frames, pixels=odd, name=MARKUP)
    assert "script" not in [tag for tag, _ in page.tags]
    assert page.text.count(f"Frame 3 {MARKUP}") == page.text.count(f"no image Frame 1 {MARKUP}") == 1
    assert page.images[-2:] == ["Frame 0", "Frame 3"]


def test_a_failed_run_shows_no_aberrations(report):
    frames = [FrameResult(k, 0.1 * k, 0.0, 0.0, flagged=True, reason="blank") for k in range(30)]
    page = report(Result("no_estimate", "no specimen", frames=frames), frames=frames, keep_frames=False)
    assert "No reliable estimate No specimen." in page.text
    assert "Flagged and left out: 30 of 30 frames" in page.text
    assert "Frame 29: blank" in page.text
    assert "±" not in page.text
    assert "Convergence" not in page.text


def test_a_run_that_took_everything_back_shows_what_it_found_and_needs_no_restoring(report):
    undone = {"corrections": [replace(CORRECTION, taken_back=True)], "left_changed": KnobChange()}
    page = report(replace(GOOD, status="not_converged", aberrations={}, **undone))
    assert "Defocus C1 = c20 −900.0 ± 1.2 nm" in page.text
    assert "not the microscope as it was left" in page.text
    assert "tiltloop restore" not in page.text


@pytest.mark.parametrize(("coma_nm", "heading"), [(30.0, "Alignment not confirmed"), (300.0, "Not aligned")])
def test_a_zemlin_run_shows_its_tableau_and_how_near_it_came(report, coma_nm, heading):
    found = AFTER | {"c31": Value(coma_nm, 0.0, 90.0, 90.0)}
    page = report(replace(GOOD, status="not_converged", method="zemlin", aberrations=found))
    assert f"{heading} Within tolerance." in page.text
    assert "Second opinion from image shifts There is none" in page.text
    assert page.images[-1] == "Diffractograms at their beam tilts"


@pytest.mark.parametrize(("trim_nm", "shown", "later"), [(2.0, 3, KnobChange(2.0)), (50.0, 5, None)])
def test_after_is_an_untilted_frame_if_only_trims_followed_it(tmp_path, trim_nm, shown, later):
    frames = [replace(frame, tilt_x_mrad=10.0 * (frame.index > 3)) for frame in FRAMES]
    run = gather(open_recording(record(tmp_path, replace(GOOD, frames=frames), frames, trim_nm=trim_nm)))
    assert (run.views[-1].frame.index, run.views[-1].trims) == (shown, later)


def test_after_is_an_untilted_frame_if_the_later_moves_are_within_the_tolerance(tmp_path):
    frames = [replace(frame, tilt_x_mrad=10.0 * (frame.index > 3)) for frame in FRAMES]
    config = Config(tolerance=Tolerance(defocus_nm=20.0))
    after = gather(open_recording(record(tmp_path, replace(GOOD, frames=frames), frames, trim_nm=15, config=config)))
    assert (after.views[-1].frame.index, after.views[-1].trims) == (3, KnobChange(15.0))


def test_the_report_gives_the_shares_the_instrument_and_the_predicted_contrast(report, tmp_path):
    frames = [replace(frame, ctf_nm={"c20": (-500.0, 0.0)}, flagged=frame.index == 1) for frame in FRAMES]
    learned = {"contrast_share": {"c20": 0.25, "c31": 0.998}, "instrument": [f"the lens is {MARKUP}"]}
    step = replace(CORRECTION, focus_step=True)
    page = report(replace(GOOD, method="combined", frames=frames, corrections=[step], **learned))
    assert "From contrast From image shifts Defocus, c20 25 % 75 % Coma, c31 >99 % <1 %" in page.text
    assert f"Learned of the instrument The lens is {MARKUP}." in page.text
    assert "defocus +400.0 nm, with the focus stepped to check its scale" in page.text
    assert "Predicted beside measured power spectrum of frame 2" in page.images
    assert [each.index for each in predictions(gather(open_recording(tmp_path / "run")))] == [0, 2, 3, 4, 5]


def test_the_report_says_when_the_combined_method_had_only_shifts(report):
    assert "rests on image shifts alone" in report(replace(GOOD, method="combined")).text


def test_a_cut_run_warns_of_its_corrections_and_claims_no_result(report):
    page = report(None)
    assert "Cut short The recording ends after 6 frames" in page.text
    assert "tiltloop restore" in page.text
    assert "±" not in page.text


def test_the_command_reports_a_run_that_ended_before_its_first_frame(tmp_path):
    folder = record(tmp_path, Result("microscope_error", "busy"), frames=[])
    assert tiltloop("report", folder) == (0, {"report": str(folder / "report.html")})
    assert "Stopped by the microscope Busy." in Page(folder / "report.html").text


def test_a_bad_folder_or_output_is_refused(tmp_path):
    with pytest.raises(BadInput, match="not a recording"):
        write_report(tmp_path, tmp_path / "page.html")
    with pytest.raises(BadInput, match=r"\.html"):
        write_report(record(tmp_path, GOOD), tmp_path / "result.json")


def test_before_and_after_are_the_least_tilted_good_frames_under_the_first_and_last_optics(tmp_path):
    frames = [replace(frame, flagged=frame.index in (0, 5)) for frame in FRAMES]
    run = gather(open_recording(record(tmp_path, replace(GOOD, frames=frames))))
    assert [view.frame.index for view in run.views] == [2, 4]


@pytest.mark.parametrize(("defocus_nm", "summary"), [(-510.0, "methods agree"), (-560.0, "disagree on defocus")])
def test_the_rings_stand_beside_the_shifts(tmp_path, monkeypatch, defocus_nm, summary):
    rings = Result("measured", "", aberrations={"c20": Value(defocus_nm, 0.0, 5.0, 0.0)})
    monkeypatch.setattr(second_opinion, "measure_recording", lambda _: rings)
    opinion = second_opinion.second_opinion(gather(open_recording(record(tmp_path, GOOD))))
    assert summary in opinion.summary
    assert opinion.table.rows[0][:4] == ["After", "Defocus, C1", "−501.00 ± 0.60 nm", f"−{-defocus_nm} ± 5.0 nm"]


def test_drift_is_the_shift_less_what_the_tilt_adds(tmp_path):
    path = gather(open_recording(record(tmp_path, GOOD))).image_path()
    by_tilt = (-900 + 80j) * 0.003 + 8100 * 0.003**2  # c20·t + c22·t + c31·t², for a tilt and a coma along x
    assert (path[0.0], path[0.1]) == pytest.approx((0.1 + 0.2j, 0.1 + 0.2j - by_tilt))


def test_a_rough_early_estimate_does_not_pass_for_drift(tmp_path):
    run = gather(open_recording(record(tmp_path, GOOD)))
    path = run.image_path()
    run.estimates[1] = Estimated(1, BEFORE | {"c20": Value(0.0, 0.0, 2000.0, 0.0)})
    assert run.image_path() == path


def test_values_take_the_usual_units_and_the_digits_of_their_sigmas():
    assert [with_sigma(-0.001, 1.234), with_sigma(567.8, 123)] == ["0.0 ± 1.2", "570 ± 120"]
    assert usual_value("c40", Value(2.7e6, 0, 2e4, 0)) == "2.700 ± 0.020 mm"
    assert usual_value("c42", Value(0, -8000, 400, 400)) == "2.00 ± 0.10 µm at 135°"
    assert usual_value("c33", Value(1, 1, 10, 10)) == "1 ± 10 nm"
    assert coma_as_tilt(Value(0, 6000, 300, 300), 1e6) == "2.00 ± 0.10 mrad"


def test_a_phase_plate_has_the_phase_of_the_wave_aberration():
    plate = pictures.phase_plate({"c22": 10.0}, 0.01, 0.002)  # χ = π·c22·θ²/λ along x
    assert (plate[300, -1], plate[0, 300], plate[300, 300]) == pytest.approx((np.pi / 2, -np.pi / 2, 0))


def test_a_power_spectrum_shows_a_lattice_at_its_frequency():
    x = np.arange(128)
    lattice = np.cos(2 * np.pi * x / 8) + np.random.default_rng(0).normal(size=(128, 128))
    spectrum = pictures.power_spectrum(lattice, 0.25)
    assert spectrum.shape == (65, 65)
    assert {abs(column - 32) for column in np.flatnonzero(spectrum[32] == 1)} <= {15, 16, 17}
    assert spectrum[32, 48] == 1


def test_a_steep_smooth_spectrum_gets_no_false_ring():
    radius = np.hypot(*np.ogrid[-256:256, -256:256])
    flat = pictures.flattened(np.log(1 + 1e4 / (1 + radius) ** 3), radius)
    assert flat.min() > -0.2  # of a fall-off of 9
    assert flat[256, 256] > 5
