import shutil
import sys
import time
from contextlib import ExitStack

import pytest
import zmq
import zmq.asyncio
import zmq.auth

from agent.cli.keys import keys as make_keys
from protocols import BadInput, Unreachable
from protocols.client import Client, link
from protocols.security import Security, bind, connect
from tests.protocols.bench import ANY_PORT, PATIENCE_S, serving


@pytest.fixture
def keys(tmp_path):
    make_keys(tmp_path)
    return tmp_path


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example", "127.1"])
def test_beyond_loopback_needs_keys_or_the_insecure_flag(keys, host):
    address = f"tcp://{host}:5555"
    with pytest.raises(BadInput, match=r"--keys.*--insecure"):
        Security().vet(address)
    assert Security(insecure=True).vet(address)[1] == set()
    assert Security(keys / "microscope").vet(address)[1] == {zmq.auth.load_certificate(keys / "agent/public.key")[0]}


def test_the_refusal_comes_before_the_socket_is_bound():
    class Unbindable:
        linger = 0

        def close(self):
            pass

    with pytest.raises(BadInput, match="other machines"), bind(Unbindable(), "tcp://0.0.0.0:5555"):
        pass


@pytest.mark.parametrize("address", ["tcp://localhost:1", "tcp://127.0.0.2:*", "tcp://[::1]:0", "ipc://scope"])
def test_loopback_needs_no_keys(address):
    assert Security().vet(address)[0].local


def test_keys_need_a_list_of_clients_and_a_list_needs_keys(keys):
    with pytest.raises(BadInput, match="no allowed client"):
        Security(keys / "monitor").vet(ANY_PORT)
    with pytest.raises(BadInput, match="--allow needs --keys"):
        Security(allow=keys / "microscope/allowed").vet(ANY_PORT)
    (keys / "microscope/allowed/agent.key").write_text('public-key = "' + "#" * 40 + '"')
    with pytest.raises(BadInput, match=r"agent\.key: holds no public key"):
        Security(keys / "microscope").vet(ANY_PORT)


def test_a_port_in_use_is_bad_input_and_the_driver_is_closed(address, bench):
    second = type(bench)()
    with pytest.raises(BadInput, match="cannot listen"), serving(second, address):
        pass
    assert second.closed


async def test_only_an_allowed_client_can_command(keys, bench, monkeypatch):
    shutil.copy(keys / "microscope/public.key", keys / "monitor/server.key")  # knows the server, but is not allowed
    make_keys(keys, add="laptop")
    with serving(bench, security=Security(keys / "microscope")) as address:
        for name in ("agent", "laptop"):
            async with Client.connect(address, keys / name) as client, client.control():
                await client.expose(1e-3)
        monkeypatch.setattr(link, "SILENCE_S", 0.5)
        for wrong in (keys / "monitor", None):
            with pytest.raises(Unreachable, match="keys"):
                async with Client.connect(address, wrong):
                    pass
    assert bench.exposures == 2


@pytest.mark.parametrize("kind", [zmq.Context, zmq.asyncio.Context])
async def test_only_an_allowed_client_can_listen(keys, kind):
    shutil.copy(keys / "agent/public.key", keys / "microscope/server.key")
    with kind() as own, zmq.Context() as context, ExitStack() as stack:
        address = stack.enter_context(bind(publisher := own.socket(zmq.PUB), ANY_PORT, Security(keys / "agent")))
        listeners = [stack.enter_context(context.socket(zmq.SUB)) for _ in range(3)]
        for listener, folder in zip(listeners, (keys / "microscope", None, keys / "monitor"), strict=True):
            listener.subscribe(b"")
            connect(listener, address, folder)
        heard, deadline = 0, time.monotonic() + PATIENCE_S
        while heard < 20 and time.monotonic() < deadline:
            publisher.send(b"event")
            heard += bool(listeners[2].poll(10))
            listeners[0].poll(5)
        assert [bool(listener.poll(0)) for listener in listeners] == [False, False, True]


def test_keys_are_private_and_never_overwritten(keys):
    shutil.rmtree(keys / "microscope")
    before = {path: path.read_bytes() for path in keys.rglob("*.key")}
    for options in ({}, {"add": "monitor", "server": "agent"}):
        with pytest.raises(BadInput, match="never overwritten"):
            make_keys(keys, **options)
    with pytest.raises(BadInput, match="cannot name a key"):
        make_keys(keys, add="../elsewhere", server="agent")
    assert {path: path.read_bytes() for path in keys.rglob("*.key")} == before
    assert sys.platform == "win32" or (keys / "agent/secret.key").stat().st_mode & 0o077 == 0
