import json
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from agent.events import EventStream, Notice, encode_event
from agent.service.follower import Follower
from agent.service.publisher import publishing
from agent.service.welcome import Story
from protocols import Refused
from protocols.security import LOOPBACK_ONLY
from tests.agent.display.story import STARTED, estimated


def notice(number):
    return encode_event(Notice(f"n{number}", number=number))


def welcome(agent, next_number, recent=(), version=1):
    document = {"event": "welcome", "version": version, "agent": agent, "next_number": next_number}
    return json.dumps(document | {"recent": [json.loads(event) for event in recent]}).encode()


def followed(*messages):
    shown = []
    follower = Follower(lambda event: shown.append(event.message), lambda: shown.append("(forgot)"))
    for message in messages:
        follower.receive(message if isinstance(message, list) else [message])
    return shown


def test_a_gap_is_reported_but_joining_late_is_not_a_gap():
    assert followed(welcome("a", 50, [notice(7)]), notice(50), notice(54)) == [
        *("Connected", "n7", "n50", "Missed 3 events", "n54")
    ]


def test_a_restart_is_noticed_even_if_the_new_agent_has_counted_further():
    assert followed(welcome("a", 5), welcome("b", 9, [notice(2)]), notice(9)) == [
        *("Connected", "(forgot)", "The agent restarted", "n2", "n9")
    ]


def test_a_reconnection_to_the_same_agent_repeats_nothing():
    assert followed(welcome("a", 5), notice(5), welcome("a", 9, [notice(5), notice(8)])) == [
        *("Connected", "n5", "Reconnected, 3 events later", "n8")
    ]


@pytest.mark.parametrize(
    "junk",
    [
        b"",
        b"\xff",
        b"[" * 100_000,
        b'{"event":"notice","number":"x"}',
        b'{"event":"notice","message":"\xff"}',
        b'{"event":"welcome"}',
        [b"two", b"parts"],
    ],
    ids=range(7),
)
def test_a_malformed_message_is_skipped(junk):
    assert followed(notice(0), junk, junk, notice(1)) == ["n0", "Skipped 1 unreadable message so far", "n1"]


def test_a_kind_of_event_from_a_later_release_is_not_a_gap():
    assert "Missed" not in str(followed(notice(0), b'{"event":"new","number":1}', notice(2)))


def test_a_later_version_of_the_stream_is_refused():
    with pytest.raises(Refused, match="version 2"):
        followed(welcome("a", 0, version=2))


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(0, 600), st.integers(0, 3), st.binary(max_size=3), st.booleans())
def test_after_any_damaged_message_the_next_is_shown(at, cut, inserted, greeting):
    story = Story()
    for event in (STARTED, replace(estimated(0), number=1)):
        story.add(event, message := encode_event(event))
    message = (story.welcome() if greeting else message).replace(b'"version":1,', b"")
    message = message[:at] + inserted + message[at + cut :]
    shown = []
    follower = Follower(shown.append, lambda: None)
    follower.receive([message.replace(b'"welcome",', b'"welcome","version":1,')])
    follower.receive([notice(2)])
    assert shown[-1].message == "n2"


@contextmanager
def monitor(address):
    command = [sys.executable, "-m", "agent", "monitor", "--connect", address, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        deadline = threading.Timer(60, process.kill)
        deadline.start()
        try:
            yield process
        finally:
            deadline.cancel()
            process.kill()


def read_until(process, text):
    assert any(text in json.dumps(json.loads(line)) for line in process.stdout), process.stderr.read()


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGTERM")
def test_the_command_joins_in_mid_run_outlives_the_agent_and_ends_cleanly():
    first = publishing("tcp://127.0.0.1:0", LOOPBACK_ONLY)
    consumer, address = first.__enter__()
    EventStream([consumer]).emit(STARTED)
    with monitor(address) as process:
        try:
            read_until(process, '"microscope": "column"')
        finally:
            first.__exit__(None, None, None)
        read_until(process, "The agent is gone")
        with publishing(address, LOOPBACK_ONLY):
            read_until(process, "The agent restarted")
        process.terminate()
        assert (process.wait(), process.stderr.read()) == (0, b"")
