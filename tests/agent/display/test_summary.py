import json

import pytest
import typer

from agent.cli.summary import print_result
from agent.display.remedies import REMEDIES
from agent.display.summary import summarise
from agent.display.words import measured
from agent.results import Correction, KnobChange, Result, Truth
from tests.agent.display.story import ABERRATIONS, CORRECTION, frame, value


@pytest.mark.parametrize(
    ("name", "estimate", "text"),
    [
        ("c20", value(-600.314, 0, 0.52), "-600.31 ± 0.52 nm"),
        ("c22", value(12.34, -0.01, 1.1), "(12.3, 0.0) ± 1.1 nm"),
        ("c31", value(8100.4, 3.0, 120), "(8100, 3) ± 120 nm"),
        ("c40", value(2.7e6, 0, 1.2e4), "2.700 ± 0.012 mm"),
        ("c20", value(1, 0, 0), "1.0 ± 0.0 nm"),
        ("c20", value(float("nan"), 0, float("inf")), "nan ± inf nm"),
    ],
)
def test_a_value_is_rounded_to_two_digits_of_its_sigma(name, estimate, text):
    assert measured(name, estimate) == text


def test_the_summary_gives_the_verdict_first_and_then_the_evidence():
    reasons = {2: "peak 0.11 is low", 3: "peak 0.2 is low", 7: "peak 0.03 is low", 5: "lost"}
    result = Result(
        "converged",
        "confirmed",
        aberrations=ABERRATIONS,
        initial_aberrations={"c20": value(311.0, 0, 1.0)},
        frames=[frame(index, reasons.get(index)) for index in range(9)],
        corrections=[CORRECTION],
        left_changed=KnobChange(defocus_nm=-850.0),
        warnings=["thin ice"],
        truth=Truth(before={"c20": 812.0}, after={"c20": 0.7}),
    )
    lines = [" ".join(line.split()) for line in summarise(result).splitlines()]
    assert lines[0] == "Converged: confirmed"
    assert {
        "c20 defocus 311.0 ± 1.0 nm -501.00 ± 0.50 nm",
        "Frames: 9, 4 flagged",
        "3 frames (2-3, 7): for example, peak 0.11 is low",
        "1 frame (5): lost",
        "after frame 17: defocus -812.0 nm",
        "Left changed: defocus -850.0 nm",
        "c20 defocus 812.0 nm 0.7 nm",
        "Warning: thin ice",
    } <= set(lines)


def test_a_long_summary_fits_80_columns_and_ends_with_its_verdict():
    change = KnobChange(-1000.0, (-165.2, 126.4), (0.834, 0.124))
    result = Result("converged", "confirmed", corrections=[Correction(9, change)] * 12, left_changed=change)
    lines = summarise(result).splitlines()
    assert max(map(len, lines)) <= 80
    assert lines.count("    beam tilt (+0.834, +0.124) mrad") == 13
    assert lines[0] == lines[-1] == "Converged: confirmed"


def test_an_ascii_summary_keeps_its_columns():
    table = summarise(Result("measured", "", aberrations=ABERRATIONS), "ascii").splitlines()[2:]
    assert table[1].endswith("-501.00 +/- 0.50 nm")
    assert len({len(line) for line in table}) == 1


def test_success_prints_one_json_document_and_nothing_else(capsys):
    print_result(Result("measured", "done", aberrations=ABERRATIONS), as_json=True)
    out, err = capsys.readouterr()
    assert (json.loads(out)["aberrations"]["c22"]["im_nm"], err) == (-40, "")


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.parametrize(("status", "code"), [("no_estimate", 3), ("not_converged", 3), ("microscope_error", 4)])
def test_a_failure_is_printed_then_exits_with_its_code(capsys, status, code, as_json):
    with pytest.raises(typer.Exit) as stop:
        print_result(Result(status, "vacuum\x1b[2J"), as_json)
    out, err = capsys.readouterr()
    assert (stop.value.exit_code, err) == (code, f"tiltloop: vacuum\\x1b[2J\ntiltloop: Next: {REMEDIES[status]}\n")
    assert "vacuum" in out
    assert "\x1b" not in out


def test_the_summary_gives_the_share_of_contrast_and_what_was_learned_only_when_there_are_any():
    plain = Result("measured", "", aberrations=ABERRATIONS)
    full = Result("measured", "", aberrations=ABERRATIONS, contrast_share={"c31": 0.9}, instrument=["the lens is hot"])
    added = set(summarise(full).splitlines()) - set(summarise(plain).splitlines())
    assert added == {"From contrast (rest from shifts): coma 90 %", "Learned of the instrument:", "  The lens is hot."}


def test_no_share_is_rounded_to_all_or_nothing_and_a_focus_step_gives_its_reason():
    step = Correction(9, KnobChange(-1000.0), focus_step=True)
    shares = {"c20": 0.997, "c22": 1.0, "c31": 0.002}
    text = summarise(Result("measured", "", contrast_share=shares, corrections=[step], instrument=["long " * 30]))
    assert "defocus >99 %, astigmatism >99 %, coma <1 %" in text
    assert "defocus -1000.0 nm, with the focus stepped to check its scale" in " ".join(text.split())
    assert max(map(len, text.splitlines())) <= 80
