"""However a run fails, a browser shows the cause and what to do next."""

import socket
import subprocess
import threading
from contextlib import ExitStack
from typing import get_args

import pytest
from msgspec.structs import replace

from agent.config import Config, Limits, Watch
from agent.display.remedies import REMEDIES
from agent.estimation.estimate import Cause
from agent.events import Finished
from agent.report import write_report
from agent.results import KnobChange, Outcome, Result
from protocols import BadInput, Busy, Refused, Unreachable
from protocols.server import Server
from scripts.virtual_run import served
from tests.agent.browser import page, text, url_in
from tests.agent.display.story import STARTED
from tests.end_to_end.rig import PATIENCE_S, SMALL, TILTLOOP, WIDE, Rig, agent, posix, until
from tracker.rings.evidence import Refusal

FAILED = [status for status in get_args(Outcome) if Result(status, "").exit_code]
CAUSES = [*map(str, Cause), *(each.name.lower() for each in Refusal)]


def follow(browser, folder):
    log = folder / "log.jsonl"
    until(lambda: "live page" in log.read_text())
    browser.get(url_in(log.read_text()))


@pytest.fixture
def nobody():
    """An address on which nothing listens, and which nothing else can take."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"


def test_every_cause_and_status_of_a_failure_has_its_remedy_on_the_page(browser, capsys):
    endings = [*(("no_estimate", cause) for cause in CAUSES), *((status, None) for status in FAILED)]
    with page(capsys) as (events, url):
        browser.get(url)
        for number, (status, cause) in enumerate(endings):
            moved = KnobChange(defocus_nm=50.0 * (number % 2))
            events.emit(STARTED)
            events.emit(Finished.of(Result(status, f"failure {number}.", cause=cause, left_changed=moved)))
            until(lambda: f"failure {number}." in text(browser, "#message"))  # noqa: B023
            assert REMEDIES[cause or status].replace("`", "") in text(browser, "#next")
            assert ("tiltloop restore --last" in text(browser, "#next")) == bool(number % 2)
        events.emit(Finished.of(Result("converged", "fine", left_changed=KnobChange(50.0))))
        until(lambda: text(browser, "h1") == "Converged")
        assert text(browser, "#next") == ""


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (Unreachable("nothing there"), "Start tiltloop bridge"),
        (Busy("in use"), "Wait until"),
        (Refused("too far"), "Check the microscope"),
        (BadInput("not calibrated"), "Correct what the message names"),
        (KeyError("a bug"), "Report"),
    ],
)
def test_a_failure_before_any_measurement_reaches_the_page_before_the_program_ends(browser, capsys, error, words):
    with pytest.raises(type(error)), page(capsys) as (_, url):
        browser.get(url)
        until(lambda: text(browser, "h1") == "Waiting for a measurement")
        raise error
    until(lambda: error.args[0] in text(browser, "#message"))
    assert words in text(browser, "#next")


def test_a_run_with_no_microscope_shows_the_error(browser, tmp_path, nobody):
    with agent(tmp_path, nobody, WIDE, "--watch", "--web", 0):
        follow(browser, tmp_path)
        until(lambda: text(browser, "h1") == "No microscope answers")
        assert nobody in text(browser, "#message") and "tiltloop sim" in text(browser, "#next")


def test_a_monitor_with_no_agent_says_so(browser, nobody):
    command = [TILTLOOP, "monitor", "--connect", nobody, "--web", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as monitor, ExitStack() as stack:
        stack.callback(monitor.kill)
        browser.get(url_in(monitor.stdout.readline()))
        until(lambda: text(browser, "h1") == "No agent answers")
        assert "--publish" in text(browser, "#next")


def test_vacuum_has_one_count_one_dose_and_one_remedy_in_the_terminal_the_page_and_the_report(browser, tmp_path):
    rig, config = Rig(replace(SMALL, specimen="vacuum")), Config(limits=Limits(frames=24))
    config = replace(config, camera=replace(config.camera, counts_per_electron=4.0))
    watching = []
    rig.before_exposure = lambda: until(lambda: watching)
    with served(rig) as address, agent(tmp_path, address, config, "--web", 0, "--record", tmp_path / "r") as run:
        follow(browser, tmp_path)
        until(lambda: text(browser, "h1") == "Measuring")
        watching.append(True)
        code, result = run.finish()
    until(lambda: text(browser, "h1") == "No reliable estimate")
    flagged, remedy = sum(frame["flagged"] for frame in result["frames"]), REMEDIES[result["cause"]]
    dose = f"{result['dose_e_a2']:.{1 if result['dose_e_a2'] >= 1 else 3}f} e/Å²"
    assert code == 3 and remedy in (tmp_path / "log.jsonl").read_text(errors="replace")
    assert (
        text(browser, "#flag_count") == str(flagged)
        and remedy.replace("`", "") in text(browser)
        and dose in text(browser)
    )
    write_report(tmp_path / "r", tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    assert all(words in text(browser) for words in (f"{flagged} flagged", remedy.replace("`", ""), dose))


@posix
@pytest.mark.parametrize(("end", "heading"), [("terminate", "Interrupted"), ("kill", "Contact lost")])
def test_a_run_that_is_ended_from_outside_has_a_next_step(browser, tmp_path, end, heading):
    rig, seen = Rig(SMALL), threading.Event()
    rig.before_exposure = lambda: seen.wait(PATIENCE_S)
    with served(rig) as address, agent(tmp_path, address, WIDE, "--web", 0) as run:
        follow(browser, tmp_path)
        until(lambda: text(browser, "h1") == "Measuring")
        getattr(run.process, end)()
        seen.set()
        until(lambda: text(browser, "h1") == heading)
    assert "Run it again" in text(browser, "#next")


def test_a_watch_shows_that_its_microscope_is_gone_and_that_it_is_back(browser, tmp_path):
    rig = Rig(SMALL)
    with ExitStack() as microscope:
        address = microscope.enter_context(served(rig))
        with agent(tmp_path, address, replace(WIDE, watch=Watch(interval_s=3600)), "--watch", "--web", 0):
            follow(browser, tmp_path)
            until(lambda: text(browser, "h1") == "Converged")
            microscope.close()
            until(lambda: text(browser, "h1") == "No microscope answers")
            assert "tiltloop bridge" in text(browser, "#next")
            assert browser.find_element("tag name", "main").get_attribute("class") == "stale"
            server = Server(Rig(SMALL), address)
            (thread := threading.Thread(target=server.run)).start()
            microscope.callback(thread.join)
            microscope.callback(server.stop)
            until(lambda: text(browser, "h1") == "Converged")
