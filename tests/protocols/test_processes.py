import json
import signal
import sys

import pytest

from protocols import Unreachable
from protocols.client import Client, link
from tests.protocols.bench import bridge, python, until

can_freeze = pytest.mark.skipif(sys.platform == "win32", reason="Windows and Wine have no SIGSTOP")
can_signal = pytest.mark.skipif(sys.platform == "win32", reason="Windows and Wine cannot send SIGINT or SIGTERM")
BENCH = "tests.protocols.bench:Bench"
AGENT = """
import asyncio, sys
from protocols.client import Client, run_async

async def tilt_and_hold():
    async with Client.connect(sys.argv[1]) as microscope, microscope.control():
        await microscope.set(probe_tilt=0.002)
        await asyncio.Event().wait()

run_async(tilt_and_hold())
"""


@pytest.mark.parametrize("name", ["SIGKILL", pytest.param("SIGSTOP", marks=can_freeze)])
async def test_the_tilt_of_a_killed_or_frozen_agent_is_gone_within_5_s(client, bench, address, name):
    with python("-c", AGENT, address) as agent:
        await until(lambda: bench.optics.probe_tilt)
        agent.kill() if name == "SIGKILL" else agent.send_signal(signal.SIGSTOP)
        await until(lambda: not bench.optics.probe_tilt, seconds=5)
        async with client.control():
            assert (await client.expose(1e-3)).optics.probe_tilt == 1e-3


@can_freeze
async def test_a_frozen_server_is_unreachable_and_serves_again_when_it_thaws(monkeypatch):
    with bridge(BENCH) as (server, address):
        async with Client.connect(address) as client:
            with pytest.raises(Unreachable), monkeypatch.context() as patch:
                async with client.control():
                    await client.expose(1e-3)
                    patch.setattr(link, "SILENCE_S", 0.3)
                    server.send_signal(signal.SIGSTOP)
                    while True:
                        await client.expose(1e-3)
            server.send_signal(signal.SIGCONT)
            async with client.control():
                assert (await client.status()).optics.probe_tilt == 0
        with python("-m", "agent", "status", "--connect", address, "--json") as command:
            document = json.load(command.stdout)
    assert (document["probe_tilt_mrad"], document["controlled"], document["defocus_nm"]) == ([0, 0], False, -500)


@can_signal
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
async def test_a_signal_makes_the_server_remove_the_tilt_and_close_its_driver(tmp_path, monkeypatch, name):
    (tmp_path / "loud.py").write_text(
        "from tests.protocols.bench import Bench\n"
        "class Loud(Bench):\n"
        "    def close(self): print('closed at', self.optics.probe_tilt)\n"
    )
    with bridge("loud:Loud", cwd=tmp_path) as (server, address), pytest.raises(Unreachable):
        async with Client.connect(address) as client, client.control():
            await client.expose(1e-3)
            server.send_signal(getattr(signal, name))
            assert (server.stdout.read(), server.wait()) == ("closed at 0j\n", 0)
            monkeypatch.setattr(link, "SILENCE_S", 0.1)
