import socket
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from agent.cli.outputs import open_events
from agent.events import Corrected, EventStream, Finished, Flagged
from agent.service.metrics import serving_metrics
from protocols import BadInput
from tests.agent.display.story import CORRECTION, STARTED, estimated, tracked


def scrape(url):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=20)
    try:
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
    finally:
        connection.close()
    return {line.rsplit(" ", 1)[0]: float(line.rsplit(" ", 1)[1]) for line in lines if not line.startswith("#")}


def test_metrics_count_events_and_hold_the_last_finished_estimate():
    defocus = 'tiltloop_error_meters{aberration="defocus"}'
    with serving_metrics("0") as (tally, url):
        events = EventStream([tally])
        for event in [STARTED, tracked(0), Flagged(0, "dark"), tracked(1), estimated(1), Corrected(CORRECTION)]:
            events.emit(event)
        during = scrape(url)
        events.emit(Finished("converged", ""))
        after = scrape(url)
        events.emit(STARTED)
        events.emit(Finished("no_estimate", ""))
        failed = scrape(url)
    assert url.startswith("http://127.0.0.1:")
    assert [during[f"tiltloop_{name}_total"] for name in ("frames", "flagged_frames", "corrections")] == [2, 1, 1]
    assert (during["tiltloop_measuring"], after["tiltloop_measuring"]) == (1, 0)
    assert [defocus in metrics for metrics in (during, after, failed)] == [False, True, False]
    assert after[defocus] == pytest.approx(1e-9, rel=1e-9, abs=0)
    assert failed['tiltloop_measurements_total{status="no_estimate"}'] == 1
    success = "tiltloop_last_success_timestamp_seconds"
    assert during[success] == 0 < after[success] == failed[success]


@pytest.mark.parametrize(("where", "cause"), [("", "not a port"), ("70000", "not a port"), ("*:0", "--insecure")])
def test_a_bad_or_open_address_is_refused(where, cause):
    with pytest.raises(BadInput, match=cause), open_events(publish="off", metrics=where):
        pass


def test_a_taken_port_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
        with pytest.raises(BadInput, match="cannot serve metrics"), serving_metrics(port):
            pass


def test_without_the_library_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    with pytest.raises(BadInput, match="pip install prometheus-client"), serving_metrics("0"):
        pass
