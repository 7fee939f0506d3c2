import asyncio
import os
import socket
import sys
import tempfile
import time
from contextlib import suppress

import pytest

from agent.cli.outputs import open_events
from agent.events import Finished, Notice
from agent.service.systemd import status_lines, supervised
from tests.agent.display.story import tracked

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux's")


@pytest.fixture(params=["path", "abstract"])
def supervisor(request, monkeypatch):
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        name = f"{'@' * (request.param == 'abstract')}{folder}/notify"
        listener.bind(name.replace("@", "\0"))
        listener.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", name)
        monkeypatch.setenv("WATCHDOG_USEC", "40000")
        monkeypatch.setenv("WATCHDOG_PID", str(os.getpid()))
        yield listener


def waiting(listener):
    received = []
    with suppress(BlockingIOError):
        while True:
            received.append(listener.recv(4096))
    return received


async def test_the_watchdog_is_petted_only_while_the_loop_runs(supervisor):
    async with supervised(), asyncio.timeout(20):
        first = [await asyncio.get_running_loop().sock_recv(supervisor, 4096) for _ in range(3)]
        waiting(supervisor)
        time.sleep(0.1)  # noqa: ASYNC251 - a frozen loop
        assert waiting(supervisor) == []
    await asyncio.sleep(0.05)
    assert first == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    assert waiting(supervisor) == [b"STOPPING=1"]


async def test_another_process_s_watchdog_is_left_alone(supervisor, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    async with supervised():
        await asyncio.sleep(0.05)
    assert waiting(supervisor) == [b"READY=1", b"STOPPING=1"]


def test_a_status_line_cannot_carry_another_command(supervisor):
    with open_events(publish="off") as events:
        for event in (tracked(0), Notice("busy\nSTOPPING=1"), Finished("converged", "fine")):
            events.emit(event)
    assert waiting(supervisor) == [b"STATUS=busy\\nSTOPPING=1", b"STATUS=Converged: fine"]


def test_a_supervisor_that_does_not_read_blocks_nothing(supervisor):
    with status_lines() as report:
        for _ in range(5000):
            report(Notice("again"))
    assert 0 < len(waiting(supervisor)) < 5000


async def test_without_systemd_nothing_is_started(monkeypatch):
    monkeypatch.delenv("NOTIFY_SOCKET", raising=False)
    before = asyncio.all_tasks()
    async with supervised():
        assert asyncio.all_tasks() == before
