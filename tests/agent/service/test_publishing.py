import io
import json
import socket
import sys
import time
from contextlib import contextmanager

import pytest
import zmq

from agent.cli import outputs
from agent.cli.outputs import LogFormat, open_events
from agent.events import Corrected, EventStream, Finished, Notice
from agent.service.publisher import publishing
from agent.service.subscriber import messages
from protocols import BadInput, Refused
from protocols.keys import add_program
from protocols.security import LOOPBACK_ONLY, Security, connect
from tests.agent.display.story import CORRECTION, STARTED, estimated

ANY_PORT = "tcp://127.0.0.1:0"
GIVE_UP_MS = 20_000


@contextmanager
def subscriber(address, keys=None, **options):
    with zmq.Context() as context, context.socket(zmq.SUB) as listener:
        for name, setting in (options | {"rcvtimeo": GIVE_UP_MS}).items():
            setattr(listener, name, setting)
        listener.subscribe(b"")
        connect(listener, address, keys)
        yield listener


def admit(listener, events):
    """Emit until one event has come through, so that every later one will."""
    assert listener.recv_json()["event"] == "welcome"
    for _ in range(GIVE_UP_MS // 50):
        events.emit(Notice("ping"))
        if listener.poll(50):
            return
    pytest.fail("nothing was published")


def until_finished(listener):
    documents = [listener.recv_json()]
    while documents[-1]["event"] != "finished":
        documents.append(listener.recv_json())
    return [document for document in documents if document.get("message") != "ping"]


@pytest.fixture
def taken():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def keys(tmp_path):
    add_program(tmp_path, "agent", None)
    add_program(tmp_path, "monitor", "agent")
    add_program(tmp_path, "stranger", "agent")
    (tmp_path / "agent/allowed/stranger.key").unlink()
    return tmp_path


def test_every_event_arrives_in_order_even_those_just_before_the_exit():
    publisher = publishing(ANY_PORT, LOOPBACK_ONLY)
    consumer, address = publisher.__enter__()
    events = EventStream([consumer])
    with subscriber(address) as listener:
        try:
            admit(listener, events)
            for event in [*map(estimated, range(200)), Finished("measured", "")]:
                events.emit(event)
        finally:
            publisher.__exit__(None, None, None)
        assert [document.get("index") for document in until_finished(listener)] == [*range(200), None]


def test_a_late_subscriber_is_told_the_story_of_the_current_measurement():
    with publishing(ANY_PORT, LOOPBACK_ONLY) as (consumer, address), subscriber(address) as early:
        events = EventStream([consumer])
        admit(early, events)
        old = [STARTED, Corrected(CORRECTION)]
        for event in [*old, STARTED, estimated(0), Corrected(CORRECTION), estimated(1), Finished("converged", "")]:
            events.emit(event)
        last = until_finished(early)[-1]
        with subscriber(address) as late:
            welcome = late.recv_json()
    assert [event["event"] for event in welcome["recent"]] == ["started", "correction", "estimate", "finished"]
    assert (welcome["recent"][2]["index"], welcome["next_number"]) == (1, last["number"] + 1)


def test_a_subscriber_that_never_reads_loses_events_and_holds_up_nobody():
    rounds, each = 12, 1000
    with (
        publishing(ANY_PORT, LOOPBACK_ONLY) as (consumer, address),
        subscriber(address, rcvhwm=1, rcvbuf=4096) as stalled,
        subscriber(address) as prompt,
    ):
        events = EventStream([consumer])
        admit(stalled, events)
        admit(prompt, events)
        for _ in range(rounds):
            for event in [*[Notice("x" * 4000)] * (each - 1), Finished("measured", "")]:
                events.emit(event)
            assert len(until_finished(prompt)) == each
        kept = 0
        while stalled.poll(300):
            kept += bool(stalled.recv())
    assert 0 < kept < rounds * each  # so its queue really was full


@pytest.mark.parametrize("who", ["stranger", None])
def test_a_client_with_the_wrong_key_or_none_cannot_listen(keys, who):
    with (
        publishing(ANY_PORT, Security(keys / "agent")) as (consumer, address),
        subscriber(address, keys / "monitor") as allowed,
    ):
        events, heard, polls = EventStream([consumer]), [], iter(range(2000))
        admit(allowed, events)

        def keep_publishing():
            events.emit(Notice("secret"))
            return next(polls, None) is not None

        with pytest.raises(Refused, match="--keys"):
            heard.extend(messages(address, who and keys / who, print, keep_publishing))
        events.emit(Finished("measured", ""))
        assert until_finished(allowed)[0]["message"] == "secret"
    assert heard == []


def test_the_default_address_is_used_when_it_is_free(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as server:
        free = f"tcp://127.0.0.1:{server.getsockname()[1]}"
    monkeypatch.setattr(outputs, "DEFAULT_EVENTS_ADDRESS", free)
    with open_events(), subscriber(free) as listener:
        assert listener.recv_json()["version"] == 1


@pytest.mark.parametrize("secured", [False, True])
def test_a_taken_default_address_gives_way_to_a_free_one_and_says_which(monkeypatch, taken, keys, secured):
    monkeypatch.setattr(outputs, "DEFAULT_EVENTS_ADDRESS", taken)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with open_events(LogFormat.JSON, security=Security(keys / "agent" if secured else None)):
        for _ in range(GIVE_UP_MS // 10):
            if not log.getvalue():
                time.sleep(0.01)
        notice = json.loads(log.getvalue())["message"]
        with subscriber(notice.split()[-1], keys / "monitor" if secured else None) as listener:
            assert listener.recv_json()["event"] == "welcome"
    assert notice.startswith(f"{taken} is taken")


def test_keys_that_allow_no_monitor_publish_nothing_but_do_not_stop_the_run(monkeypatch, capsys, keys):
    monkeypatch.setattr(outputs, "DEFAULT_EVENTS_ADDRESS", ANY_PORT)
    with open_events(security=Security(keys / "stranger")):
        pass
    assert "Events are not published" in capsys.readouterr().err


def test_a_named_address_that_is_taken_is_an_error(taken):
    with pytest.raises(BadInput, match=f"cannot listen on {taken}"), open_events(publish=taken):
        pass


def test_an_open_address_needs_keys():
    with pytest.raises(BadInput, match="--keys"), open_events(publish="tcp://*:0"):
        pass
