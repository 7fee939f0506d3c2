"""The public blocking client, and the asyncio one in a loop that cannot watch sockets."""

import asyncio
import signal
import threading
import time

import pytest

from protocols import BadInput, Busy, FrameLost, MicroscopeClient, MicroscopeError, Optics, Refused, Unreachable, wire
from protocols.client import Client, link
from tests.protocols.bench import Bench, serving

START = Optics(defocus=-500)


@pytest.fixture
def microscope(address):
    with MicroscopeClient(address) as microscope:
        yield microscope


def test_it_reads_sets_and_exposes_and_leaves_the_beam_untilted(microscope, bench):
    assert (microscope.describe().name, microscope.status().optics) == ("bench", START)
    with microscope.control():
        assert microscope.set(defocus=-450).defocus == -450
        frame = microscope.expose(2e-3j)
    assert (frame.optics, frame.pixels[0, 0]) == (Optics(2e-3j, -450), 1001)
    assert (bench.optics, microscope.status().controlled) == (Optics(defocus=-450), False)


def test_each_refusal_is_its_own_error_and_the_next_command_works(microscope, bench, address):
    def lose():
        del bench.expose
        raise FrameLost("readout")

    with pytest.raises(Refused, match="need control"):
        microscope.expose()
    with microscope.control(), MicroscopeClient(address) as second:
        with pytest.raises(Busy), second.control():
            pass
        with pytest.raises(Refused, match="probe_tilt is 200 mrad"):
            microscope.expose(0.2)
        with pytest.raises(Refused, match="no setting 'focus'"):
            microscope.set(focus=3)
        with pytest.raises(Refused, match="defocus must be a number"):
            microscope.set(defocus=None)
        bench.expose = lose
        with pytest.raises(FrameLost):
            microscope.expose()
        assert microscope.expose().optics == START


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt])
def test_the_controllers_own_failure_removes_the_tilt_and_is_passed_on(microscope, bench, failure):
    with pytest.raises(failure), microscope.control():
        microscope.expose(1e-3)
        raise failure
    assert bench.optics == START
    with microscope.control():
        assert microscope.expose().number == 1


def test_ctrl_c_during_an_exposure_removes_the_tilt(microscope, bench):
    def expose():
        signal.raise_signal(signal.SIGINT)
        return Bench.expose(bench)

    bench.expose, before = expose, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), microscope.control():
            microscope.expose(1e-3)
    finally:
        signal.signal(signal.SIGINT, before)
    assert bench.optics == START


def test_closing_inside_control_releases_it_and_leaves_no_thread(address, bench):
    microscope = MicroscopeClient(address)
    with microscope.control():
        microscope.expose(1e-3)
        microscope.close()
        assert bench.optics == START
    assert "microscope client" not in [thread.name for thread in threading.enumerate()]
    with pytest.raises(Unreachable, match="closed"):
        microscope.status()


@pytest.mark.slow
def test_a_controller_may_compute_for_longer_than_a_lease(microscope):
    with microscope.control():
        time.sleep(wire.LEASE_S + 0.5)
        assert microscope.expose().number == 0


def test_a_bad_or_silent_address_is_named(bench, monkeypatch):
    with serving(bench) as gone:
        monkeypatch.setattr(link, "SILENCE_S", 0.1)
    with pytest.raises(Unreachable, match=gone):
        MicroscopeClient(gone)
    for address in ("tem-pc", bench):
        with pytest.raises(BadInput, match="address"):
            MicroscopeClient(address)


class LoopAsOnWindows(asyncio.SelectorEventLoop):
    def add_reader(self, *_):
        raise NotImplementedError


@pytest.mark.parametrize("loop", [asyncio.SelectorEventLoop, LoopAsOnWindows])
def test_every_reply_wakes_the_client_without_a_heartbeat_in_any_loop(address, loop, monkeypatch):
    async def numbers():
        async with asyncio.timeout(30), Client.connect(address) as client, client.control():
            singly = [await client.expose(0) for _ in range(20)]
            return [frame.number for frame in singly + await asyncio.gather(*(client.expose(0) for _ in range(20)))]

    monkeypatch.setattr(link, "TICK_S", 1000)
    monkeypatch.setattr(wire, "LEASE_S", 1000)
    with asyncio.Runner(loop_factory=loop) as runner:
        assert runner.run(numbers()) == list(range(40))
    assert "socket watcher" not in [thread.name for thread in threading.enumerate()]


def test_a_drivers_unexpected_exception_is_logged_once_with_its_traceback(microscope, bench, caplog):
    def misread():
        return {}["gain reference"]

    with microscope.control():
        with pytest.raises(Refused):
            microscope.expose(1)
        bench.expose = misread
        for _ in range(2):
            with pytest.raises(MicroscopeError, match="the driver failed: KeyError"):
                microscope.expose()
    assert (caplog.text.count("Traceback"), "in misread" in caplog.text) == (1, True)
