import io
import json
import logging
import os
import subprocess
import sys
import tracemalloc

import pytest
from msgspec.structs import replace
from rich.console import Console

from agent.cli.outputs import LogFormat, open_events
from agent.display.board import Board
from agent.display.lines import PlainLog
from agent.display.live import draw
from agent.display.relay import BACKLOG, Relay
from agent.events import Corrected, Finished, Flagged, Notice
from agent.service.metrics import Tally
from agent.service.welcome import Story
from tests.agent.display.story import CORRECTION, STARTED, estimated, tracked

MEASUREMENT = [STARTED, tracked(0), Flagged(0, "[red]dark\x1b[2J"), tracked(1), estimated(1), Corrected(CORRECTION)]


def drawn(events, width=100, encoding="utf-8"):
    board = Board()
    for event in events:
        board = board.after(event)
    console = Console(file=io.TextIOWrapper(io.BytesIO(), encoding), width=width, color_system=None)
    with console.capture() as capture:
        console.print(draw(board, width, encoding))
    return capture.get()


def test_the_live_view_sets_each_aberration_against_its_tolerance():
    lines = [" ".join(line.split()) for line in drawn(MEASUREMENT).splitlines()]
    assert lines[1].startswith("2 of at most 120 frames")
    assert {
        "defocus -501.00 ± 0.50 nm 1.0 nm 3 nm within",  # from the target, not from zero
        "astigmatism (30.0, -40.0) ± 1.5 nm 50.0 nm 2 nm outside",
        "coma (90, 120) ± 40 nm 150 nm 200 nm unsure",  # 150 + 2·40 > 200
        "0: [red]dark\\x1b[2J",
        "after frame 17: defocus -812.0 nm",
    } <= set(lines)


@pytest.mark.parametrize("width", [40, 76, 200])
@pytest.mark.parametrize("encoding", ["utf-8", "ascii", "cp1252"])
def test_the_live_view_fits_the_terminal_and_its_encoding(width, encoding):
    text = drawn(MEASUREMENT, width, encoding)
    assert "(30.0, -40.0)" in text
    assert b"outside" in text.encode(encoding)
    assert max(map(len, text.splitlines())) <= width


def test_a_correction_that_is_taken_back_counts_once_and_takes_its_estimate_along():
    text = drawn([*MEASUREMENT, Corrected(replace(CORRECTION, taken_back=True))])
    assert "Corrections: 1\n  after frame 17: defocus -812.0 nm (taken back)\n" in text
    assert "-501" not in text


def test_an_estimate_that_the_run_disowns_leaves_the_view():
    text = drawn([*MEASUREMENT, Finished("no_estimate", "vacuum")])
    assert "No reliable estimate: vacuum" in text
    assert "-501" not in text


def test_a_plain_log_stays_short_when_a_thousand_frames_are_flagged_in_five_seconds():
    log = PlainLog()
    lines = log(STARTED)
    for index in range(1000):
        for event in (tracked(index), Flagged(index, "dark")):
            lines += log(replace(event, unix_time_s=index / 200))
    lines += log(Finished("no_estimate", "no beam"))
    assert len(lines) < 20
    assert lines[-3].endswith("1000/120 frames, 1000 flagged: no estimate")
    assert lines[-2].endswith("No reliable estimate: no beam")
    assert "Next: Check that the frames show a specimen" in lines[-1]


def test_a_json_log_holds_every_event_and_pythons_own_log_as_ascii_lines(capsys):
    with open_events(LogFormat.JSON, "off") as events:
        for event in [*MEASUREMENT, Notice("5 µm \x9b \udcff")]:
            events.emit(event)
        logging.getLogger("anything").warning("two\nlines")
    out, err = capsys.readouterr()
    documents = [json.loads(line) for line in err.splitlines()]
    assert (out, err.isascii()) == ("", True)
    assert [document["number"] for document in documents] == [0, 1, 2, 3, 4, 5, 6, -1]
    assert [document["message"] for document in documents[-2:]] == ["5 µm \x9b ?", "two\nlines"]


def test_away_from_a_terminal_the_default_is_plain_lines(capsys):
    with open_events(publish="off") as events:
        for event in MEASUREMENT:
            events.emit(event)
    err = capsys.readouterr().err
    assert "Correction after frame 17: defocus -812.0 nm\n" in err
    assert "\x1b" not in err


def test_on_a_terminal_the_default_is_the_live_view_which_gives_the_cursor_back(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with open_events(publish="off") as events:
        for event in [*MEASUREMENT, Finished("converged", "first"), STARTED]:
            events.emit(event)
    text = terminal.getvalue()
    assert "tolerance" in text
    assert "Converged: first" in text
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l")


FLOOD = """
import logging, sys
from agent.cli.outputs import LogFormat, open_events
from agent.events import Notice
with open_events(LogFormat(sys.argv[1]), "off") as events:
    for _ in range(10_000):
        events.emit(Notice("x" * 70))
        logging.warning("as well")
print("done")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("form", "reader"), [("json", "stalled"), ("live", "stalled"), ("plain", "gone")])
def test_a_stderr_that_nobody_reads_holds_up_neither_the_events_nor_the_exit(form, reader):
    read, write = os.pipe()
    with os.fdopen(read) as unread, os.fdopen(write) as pipe:
        if reader == "gone":
            unread.close()
        done = subprocess.run([sys.executable, "-c", FLOOD, form], stdout=subprocess.PIPE, stderr=pipe, timeout=60)
    assert (done.returncode, done.stdout.strip()) == (0, b"done")


def test_a_full_relay_keeps_the_newest_events_and_counts_the_rest():
    relay = Relay()
    for index in range(BACKLOG + 7):
        relay(tracked(index))
    assert [event.frame.index for event in next(relay.batches(0))] == list(range(7, BACKLOG + 7))
    assert (relay.newly_dropped(), relay.newly_dropped()) == (7, 0)


@pytest.mark.slow
def test_no_consumer_grows_with_the_number_of_measurements():
    log, tally, story = PlainLog(), Tally(), Story()

    def held_after(count):
        for index in range(count):
            for event in [*MEASUREMENT, Flagged(1, f"r{index}"), Finished("converged", ""), Notice(f"n{index}")]:
                log(event), tally(event), story.add(event, b"{}")
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        warm = held_after(300)
        assert held_after(1500) - warm < 1500 * 8  # less than one pointer a measurement
    finally:
        tracemalloc.stop()


def test_the_live_view_gives_the_dose_the_share_of_contrast_and_whole_sentences_on_the_instrument():
    learned = "The probe tilt is 4.2 % larger than the microscope says, and turned by 1.3 degrees against the camera"
    events = [
        replace(STARTED, dose_budget_e_a2=50.0),
        replace(tracked(0), dose_e_a2=7.5),
        replace(estimated(0), contrast_share={"c20": 0.25, "c31": 0.931}),
        Finished("measured", "", instrument=[learned]),
    ]
    text = " ".join(drawn(events, 60).split())
    assert f"Dose: 7.5 of at most 50 e/Å² From contrast (rest from shifts): defocus 25 %, coma 93 % {learned}" in text
