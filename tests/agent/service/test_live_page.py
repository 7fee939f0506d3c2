import http.client
import json
import socket
import subprocess
import threading
from contextlib import ExitStack, closing, contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest
from imagecodecs import jpeg8_decode
from msgspec.structs import replace

from agent.cli.outputs import open_events
from agent.events import Corrected, EventStream, Finished, Flagged, Notice, Prediction
from agent.service.previews import Previews
from agent.service.publisher import publishing
from agent.service.web.state import LISTED, PLOTTED, PageState
from protocols import BadInput
from protocols.security import LOOPBACK_ONLY
from scripts.virtual_run import served_with_faults
from tests.agent.browser import page, text, url_in
from tests.agent.display.story import CORRECTION, STARTED, estimated, tracked, value
from tests.end_to_end.rig import SMALL, TILTLOOP, WIDE, Rig, agent, until

MARKUP = "<img src=x onerror=alert(1)><b>Krios</b>"


def pictures(browser):
    return browser.execute_script("return [...document.images].filter(i => !i.hidden).map(i => i.naturalWidth)")


def ask(url, path, method="GET", **headers):
    with closing(http.client.HTTPConnection(urlsplit(url).netloc)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read()


@pytest.mark.slow
def test_a_browser_follows_a_run_its_death_and_the_next_run(browser, tmp_path):
    rig, going = Rig(SMALL), threading.Event()
    rig.before_exposure = lambda: rig.exposures < 3 or going.wait(1.5)
    with served_with_faults(rig) as address:
        with agent(tmp_path, address, WIDE, "--web", 0) as first:
            first.wait_for("started")
            browser.get(url := url_in((tmp_path / "log.jsonl").read_text()))
            until(lambda: pictures(browser) == [192] * 3 and "Dose" in text(browser, "#facts"))
            assert text(browser, "h1") == "Measuring" and browser.find_elements("css selector", "#tilts .tilt")
        until(lambda: "does not answer" in text(browser, "#absence"))
        until(lambda: not rig.read().probe_tilt)
        with agent(tmp_path, address, WIDE, "--web", urlsplit(url).port) as second:
            until(lambda: not browser.find_element("id", "absence").is_displayed())
            going.set()
            assert second.finish()[0] == 0
    assert text(browser, "h1") == "Converged" and "defocus" in text(browser, "#corrections")
    assert text(browser, "#aberrations").count("Off by") == 3


@pytest.mark.slow
def test_the_page_shows_text_as_text_and_fits_a_phone(browser, capsys):
    with page(capsys) as (events, url):
        for event in (
            replace(STARTED, microscope=MARKUP),
            tracked(0),
            replace(estimated(0), contrast_share={"c31": 0.93}),
            Flagged(index=0, reason=MARKUP),
            Corrected(correction=CORRECTION),
            Corrected(correction=replace(CORRECTION, taken_back=True)),
            replace(estimated(1), contrast_share={"c31": 0.93}),
            Notice(message="x" * 300 + "\udc80"),
            Finished("not_converged", MARKUP, instrument=[f"The stigmator is 12 % weak {MARKUP}"]),
        ):
            events.emit(event)
        phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        browser.get(url)
        until(lambda: text(browser, "h1") == "Not converged")
    assert text(browser).count(MARKUP) == 5 and not browser.find_elements("css selector", "b, img[src=x]")
    assert [each.text for each in browser.find_elements("class name", "standing")] == ["within", "outside", "unsure"]
    assert "93 % from contrast, 7 % from shifts" in text(browser, ".card:last-child")
    assert "12 % weak" in text(browser, "#facts")
    assert text(browser, "#corrections") == "After frame 17: defocus -812.0 nm (taken back)"
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360


@pytest.mark.slow
def test_a_monitors_page_has_the_pictures_and_outlives_the_agent(browser):
    @contextmanager
    def an_agent(address, name, side):
        events = EventStream()
        events.latest_pixels = np.random.default_rng(0).poisson(30, (side, side)).astype(np.uint16)
        with publishing(address, LOOPBACK_ONLY, Previews(events)) as (consumer, bound):
            events.subscribe(consumer)
            events.emit(replace(STARTED, microscope=name))
            yield bound

    with ExitStack() as stack:
        with an_agent("tcp://127.0.0.1:0", "first", 64) as address:
            command = [TILTLOOP, "monitor", "--connect", address, "--web", "0"]
            monitor = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
            stack.callback(monitor.kill)
            browser.get(url_in(monitor.stdout.readline()))
            monitor.stdout.close()
            until(lambda: (text(browser, "#microscope"), pictures(browser)) == ("first", [64, 64]))
        until(lambda: "The agent is gone" in text(browser, "#absence"))
        with an_agent(address, "second", 96):
            until(lambda: (text(browser, "#microscope"), pictures(browser)) == ("second", [96, 96]))
            assert not browser.find_element("id", "absence").is_displayed()


@pytest.mark.slow
def test_a_browser_that_stops_reading_holds_up_neither_the_events_nor_the_exit(capsys):
    with socket.socket() as stalled, page(capsys) as (events, url):
        events.latest_pixels = np.random.default_rng(0).random((512, 512))
        stalled.connect(("127.0.0.1", urlsplit(url).port))
        stalled.sendall(b"GET /preview HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200)
        assert stalled.recv(12) == b"HTTP/1.1 200"
        for index in range(2000):
            events.emit(tracked(index))
        assert json.loads(ask(url, "/state")[1])["frames"] == 2000


def test_the_page_is_read_only_and_answers_only_to_a_loopback_name(capsys):
    with page(capsys) as (_, url):
        assert [ask(url, "/state", method)[0] for method in ("GET", "POST", "PUT")] == [200, 405, 405]
        assert [ask(url, "/state", Host=name)[0] for name in ("localhost:80", "[::1]:80", "a.test")] == [200, 200, 403]
        with pytest.raises(BadInput, match="cannot serve"), open_events(publish="off", web=str(urlsplit(url).port)):
            pass


@pytest.mark.parametrize(("where", "cause"), [("0.0.0.0:0", "--insecure"), ("", "not a port"), ("70000", "not a port")])
def test_a_bad_or_open_address_is_refused(where, cause):
    with pytest.raises(BadInput, match=cause), open_events(publish="off", web=where):
        pass


def test_the_spectrum_of_fringes_has_its_spots_at_their_frequency():
    events = EventStream()
    events.latest_pixels = np.random.default_rng(0).poisson(30 + 10 * np.cos(np.arange(128) * np.pi / 2), (128, 128))
    spectrum = jpeg8_decode(Previews(events)().spectrum)
    assert spectrum[64, 32] > 230 and spectrum[64, 96] > 230 and spectrum[32, 64] < 200


def test_a_frames_second_estimate_replaces_its_first():
    state = PageState()
    refitted = replace(estimated(0), aberrations={"c20": value(-507.0, 0.0, 1.0)})
    for event in (STARTED, tracked(0), estimated(0), refitted, tracked(1), estimated(1)):
        state(event)
    assert state.document()["aberrations"][0]["history"] == [(0, 7.0, 2.0, True), (1, 1.0, 1.0, True)]


@pytest.mark.parametrize("event", [STARTED, Finished("no_estimate", "too dark")])
def test_a_prediction_goes_with_its_estimate(event):
    events = EventStream()
    events.latest_pixels = pixels = np.random.default_rng(0).poisson(30, (64, 64))
    events.latest_prediction = Prediction(4, pixels, {"c20": (-500.0, 0.0)}, 300.0, 0.2)
    previews = Previews(events)
    assert (jpeg8_decode(previews().contrast).shape, previews().contrast_frame) == ((64, 64), 4)
    events.emit(event)
    previews.hurry()
    assert (previews().contrast, previews().contrast_frame) == (b"", None)


def test_the_state_is_bounded_and_drops_an_estimate_that_the_run_disowns():
    state = PageState()
    state(STARTED)
    for index in range(PLOTTED + 9):
        for event in (tracked(index), estimated(index), Flagged(index=index, reason="dark")):
            state(event)
    shown = state.document()
    assert [len(shown["tilts"]), len(shown["aberrations"][0]["history"]), len(shown["flags"])] == [PLOTTED] * 2 + [
        LISTED
    ]
    state(Finished("no_estimate", "too dark"))
    assert [(each["estimate"], each["history"]) for each in state.document()["aberrations"]] == [
        ("No estimate", [])
    ] * 3
