import asyncio
import socket
import time

import pytest

from protocols import BadInput, FrameLost, Refused, Unreachable, wire
from protocols.client import Client, link
from tests.protocols.bench import Bench, serving, until


def once(operation, fault):
    """Applies `fault` to the first reply to `operation`."""
    seen = []

    def tamper(op, _number, parts):
        seen.append(op)
        return fault(parts) if op == operation and seen.count(op) == 1 else [(0, parts)]

    return tamper


@pytest.mark.parametrize(
    ("operation", "fault"),
    [
        *((operation, lambda parts: []) for operation in ("describe", "claim", "set", "expose", "release")),
        ("expose", lambda parts: [(0.5, parts)]),
        ("expose", lambda parts: [(0, parts), (0, parts), (0.01, parts)]),
        ("expose", lambda parts: [(0, [parts[0][:20]])]),
    ],
)
async def test_a_lost_late_repeated_or_damaged_reply_heals_and_nothing_runs_twice(bench, operation, fault):
    with serving(bench, tamper=once(operation, fault)) as address:
        async with Client.connect(address) as client, client.control():
            _, *frames = await asyncio.gather(client.set(defocus=-450), client.expose(1e-3), client.expose(2e-3))
    assert [(frame.number, frame.optics.probe_tilt) for frame in frames] == [(0, 1e-3), (1, 2e-3)]
    assert (bench.exposures, len(bench.applied), bench.releases) == (2, 4, 1)


async def test_a_lost_request_is_repeated_and_holds_back_the_commands_after_it(client, bench, monkeypatch):
    async with client.control():
        with monkeypatch.context() as patch:
            patch.setattr(link.Link, "_send", lambda *_: None)
            client.set(defocus=-450)
        assert (await client.expose(0)).optics.defocus == -450


@pytest.mark.parametrize("fault", [lambda parts: [], lambda parts: [(0, [parts[0], parts[1][:-2]])]])
async def test_a_frame_that_never_arrives_whole_fails_alone(bench, fault, monkeypatch):
    monkeypatch.setattr(link, "FRAME_WAIT_S", 0.3)
    with serving(bench, tamper=lambda op, number, parts: fault(parts) if number == 0 else [(0, parts)]) as address:
        async with Client.connect(address) as client, client.control():
            lost, next_one = client.expose(0), client.expose(0)
            with pytest.raises(FrameLost):
                await lost
            assert (await next_one).number == 1


async def test_an_exposure_may_outlast_the_lease_and_every_timeout(client, bench, monkeypatch):
    for module, name in ((link, "SILENCE_S"), (link, "FRAME_WAIT_S"), (wire, "LEASE_S")):
        monkeypatch.setattr(module, name, 1.2)
    bench.shutter.clear()
    async with client.control():
        asyncio.get_running_loop().call_later(1.8, bench.shutter.set)
        assert (await client.expose(0)).number == 0
    assert bench.exposures == 1


async def test_the_queue_of_commands_is_bounded(client, bench):
    async with client.control():
        *accepted, excess = [client.expose(0) for _ in range(65)]
        with pytest.raises(Refused, match="more than 64"):
            await excess
        assert [frame.number for frame in await asyncio.gather(*accepted)] == list(range(64))


async def test_a_silent_server_fails_everything(bench, monkeypatch):
    silent = []
    with serving(bench, tamper=lambda op, number, parts: [] if silent else [(0, parts)]) as address:
        async with Client.connect(address) as client:
            with pytest.raises(Unreachable, match="stopped answering"):
                async with client.control():
                    monkeypatch.setattr(link, "SILENCE_S", 0.3)
                    silent.append(True)
                    await client.expose(1e-3)
            await until(lambda: bench.releases)
    assert bench.optics.probe_tilt == 0


async def test_a_restart_ends_control_and_the_same_client_can_take_it_again(bench):
    first = serving(bench)
    async with Client.connect(address := first.__enter__()) as client:
        control = client.control()
        await control.__aenter__()
        await client.expose(1e-3)
        first.__exit__(None, None, None)
        assert (bench.optics.probe_tilt, bench.closed) == (0, True)
        with serving(restarted := Bench(), address):
            with pytest.raises(Unreachable, match="restarted"):
                await client.expose(1e-3)
            with pytest.raises(Unreachable):
                await control.__aexit__(None, None, None)
            assert restarted.applied == []
            async with client.control():
                assert (await client.expose(0)).number == 0


async def test_an_agent_that_stood_still_is_told_that_it_lost_control(client, bench, monkeypatch):
    monkeypatch.setattr(wire, "LEASE_S", 0.5)
    async with client.control():
        while not bench.releases:
            time.sleep(0.05)  # noqa: ASYNC251 (blocking the loop is the fault)
        with pytest.raises(Unreachable, match="lapsed"):
            await client.expose(1e-3)
    assert bench.applied == []


async def test_no_server_is_unreachable(monkeypatch):
    monkeypatch.setattr(link, "SILENCE_S", 0.3)
    with socket.socket() as reserved, pytest.raises(Unreachable, match="no microscope answers"):
        reserved.bind(("127.0.0.1", 0))
        async with Client.connect(f"tcp://127.0.0.1:{reserved.getsockname()[1]}"):
            pass


@pytest.mark.parametrize(
    "text", ["", "5555", "http://127.0.0.1:1", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", "tcp://*:1"]
)
async def test_a_bad_address_is_bad_input(text):
    with pytest.raises(BadInput, match=r"tcp://127\.0\.0\.1:5555"):
        async with Client.connect(text):
            pass
