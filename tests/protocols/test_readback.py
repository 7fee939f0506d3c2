import asyncio
import random
import threading
from dataclasses import replace

import pytest

from agent.microscope.controls import Controls
from agent.microscope.readback import Interference
from protocols import Knob, MicroscopeError, Unreachable
from protocols.client import Client
from sim import Camera, Scenario, VirtualMicroscope
from tests.command import tiltloop
from tests.protocols.bench import Bench, serving, until


class Selective(Bench):
    def apply_changes(self, optics, changed):
        self.apply(replace(self.optics, **{name: getattr(optics, name) for name in changed}))


def offset(bench, draw):
    return lambda: 0.3


def rounded(bench, draw):
    return lambda: round(bench.optics.defocus / 0.7) * 0.7 - bench.optics.defocus


def noisy(bench, draw):
    return lambda: draw.gauss(0, 0.3)


def noisy_offset(bench, draw):
    return lambda: draw.gauss(1, 0.1)


def refreshed_once_a_frame(bench, draw):
    seed = draw.random()
    return lambda: random.Random(seed + bench.exposures).uniform(-0.2, 0.2)


# With how far a driver that has only `apply` may be moved, once: its true setting is known no better than that.
ERRORS = {offset: 1e-9, rounded: 0.35, noisy: 0.25, noisy_offset: 0.1, refreshed_once_a_frame: 0.2}


@pytest.fixture(params=[Bench, Selective])
def bench(request):
    return request.param()


def impair(bench, kind, seed=0):
    error = kind(bench, random.Random(seed))
    bench.read = lambda: replace(bench.optics, defocus=bench.optics.defocus + error())


async def measure(controls, frames=6):
    for index in range(frames):
        controls.request(1e-3 * 1j**index)
        seen = await controls.receive()
        assert seen.problem is None
    return seen


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ERRORS)
async def test_measurements_move_no_knob(client, bench, kind, seed):
    impair(bench, kind, seed)
    left_at = []
    for _ in range(4):
        async with client.control():
            controls = Controls(client, (await client.status()).optics)
            assert (await measure(controls)).optics.defocus == controls.before.defocus
        left_at.append(bench.optics.defocus)
    assert left_at == pytest.approx([left_at[0]] * 4, abs=1e-9)
    assert left_at[0] == pytest.approx(-500, abs=0 if isinstance(bench, Selective) else ERRORS[kind])


@pytest.mark.parametrize("kind", ERRORS)
async def test_a_knob_that_is_moved_and_put_back_does_not_creep(client, bench, kind):
    impair(bench, kind)
    for _ in range(5):
        async with client.control():
            controls = Controls(client, (await client.status()).optics)
            await measure(controls)
            for by in (40, 0):
                await controls.go_to({Knob.DEFOCUS: controls.before.defocus + by})
                await measure(controls)
                assert bench.optics.defocus == pytest.approx(-500 + by, abs=ERRORS[kind])


@pytest.mark.parametrize("kind", ERRORS)
async def test_the_operators_turn_is_noticed_and_kept(client, bench, kind):
    impair(bench, kind)
    async with client.control():
        controls = Controls(client, (await client.status()).optics)
        await measure(controls)
        bench.optics = replace(bench.optics, defocus=-494.0)
        with pytest.raises(Interference, match="defocus"):
            await measure(controls)
    assert bench.optics.defocus == pytest.approx(-494, abs=max(0.35, 4 * ERRORS[kind]))


async def test_even_a_tiny_turn_of_a_steady_knob_is_kept(client, bench):
    impair(bench, offset)
    for turned_to in (-499.9, -499.8):
        async with client.control():
            await client.expose(1e-3)
            bench.optics = replace(bench.optics, defocus=turned_to)
            await client.expose(0)
        assert bench.optics.defocus == pytest.approx(turned_to)


def test_a_run_whose_driver_hangs_exits_4_and_warns_of_the_tilt():
    microscope, answer = VirtualMicroscope(Scenario(camera=Camera(shape=(64, 64)), paced=False)), threading.Event()
    microscope.call_timeout_s, expose = 2.0, microscope.expose
    microscope.expose = lambda: (not microscope.read().probe_tilt or answer.wait()) and expose()
    with serving(microscope) as address:
        try:
            code, result = tiltloop("run", "--connect", address, "--publish", "off")
            assert (code, bool(microscope.read().probe_tilt)) == (4, True)
        finally:
            answer.set()
    assert "the beam may still be tilted" in result["message"]
    assert microscope.read().probe_tilt == 0


async def test_a_driver_may_stamp_its_frames(client, bench):
    async with client.control():
        bench.last_exposure_time = lambda: 1234.5
        assert (await client.expose(0)).time_s == 1234.5
        bench.last_exposure_time = lambda: float("nan")
        with pytest.raises(MicroscopeError, match="with the time nan"):
            await client.expose(0)


@pytest.mark.parametrize("method", ["expose", "read", "apply", "describe"])
async def test_a_call_that_hangs_is_reported_and_the_tilt_comes_off_when_it_returns(method):
    bench = Bench()
    bench.call_timeout_s, call = 0.3, getattr(bench, method)
    with serving(bench) as address:
        async with Client.connect(address) as client:
            with pytest.raises(Unreachable, match=r"not returned in 0\.3 s, so the beam may still be tilted"):
                async with client.control():
                    await client.expose(1e-3)
                    bench.shutter.clear()
                    setattr(bench, method, lambda *given: bench.shutter.wait() and call(*given))
                    await asyncio.gather(client.expose(2e-3), client.expose(3e-3))
            status = await client.status()
            with pytest.raises(Unreachable, match="not returned"):
                async with client.control():
                    pass
            bench.shutter.set()
            assert (status.busy, status.controlled) == (True, True)
            await until(lambda: bench.releases)
            assert (bench.optics.probe_tilt, bench.exposures <= 2) == (0, True)
            async with client.control():
                assert (await client.expose(1e-3)).optics.probe_tilt == 1e-3
