"""The optional image shift: on the wire, within its limits, and back again however control ends."""

from dataclasses import replace

import pytest

from protocols import KnobLimit, MicroscopeError, Optics, Refused, wire
from protocols.client import Client
from protocols.conformance import Probe, checks, run_checks
from protocols.server.guard import GuardedDriver
from protocols.server.timed import CallTimer
from tests.protocols.bench import Bench, serving, until

START = Optics(defocus=-500.0, image_shift=300 - 200j)


class Shifting(Bench):
    """Its column has a limit of its own, which `follow` applies in silence."""

    def __init__(self):
        super().__init__()
        self.optics, self.follow = START, lambda asked, now: asked

    def describe(self):
        return replace(super().describe(), image_shift_limit=KnobLimit(4000.0, 6000.0))

    def apply(self, optics):
        super().apply(replace(optics, image_shift=self.follow(optics.image_shift, self.optics.image_shift)))


@pytest.fixture
def bench():
    return Shifting()


def killed_at(bench, shift):
    guard = GuardedDriver(bench, CallTimer(30))
    guard.claim()
    guard.set({"image_shift": shift})


def test_the_wire_has_it_among_the_knobs_and_the_optics_and_does_without():
    sent = wire.encode_description(Shifting().describe())
    assert sent["knobs"]["image_shift_nm"] == {"step": 4000, "total": 6000, "smallest": 0}
    assert wire.decode_description(sent) == Shifting().describe()
    assert wire.decode_description(wire.encode_description(Bench().describe())).image_shift_limit is None
    assert wire.decode_optics({"probe_tilt_rad": [0, 0], "image_shift_nm": [3, 4]}).image_shift == 3 + 4j
    assert wire.decode_optics({"probe_tilt_rad": [0, 0]}).image_shift == 0


async def test_a_release_goes_back_to_the_shift_at_the_claim_in_allowed_steps_and_keeps_corrections(client, bench):
    async with client.control():
        await client.set(image_shift=3000, defocus=-450.0)
        await client.set(image_shift=6000)
        assert (await client.expose(1e-3)).optics == Optics(1e-3, -450, image_shift=6000)
    assert bench.optics == replace(START, defocus=-450)
    assert [optics.image_shift for optics in bench.applied[-2:]] == [3150 - 100j, START.image_shift]


async def test_a_shift_beyond_a_limit_is_refused(client, bench):
    async with client.control():
        with pytest.raises(Refused, match="image_shift would move in one step"):
            await client.set(image_shift=4400)
        await client.set(image_shift=4000)
        with pytest.raises(Refused, match="image_shift would have moved in total"):
            await client.set(image_shift=6400)


async def test_a_microscope_without_it_refuses_it_and_so_does_the_client_for_an_older_server():
    with serving(Bench()) as address:
        async with Client.connect(address) as client, client.control():
            with pytest.raises(Refused, match="no image_shift knob"):
                client.set(image_shift=5)
        with Probe.connect(address) as probe:
            assert list(run_checks(probe, [checks.image_shift])) == []
            probe.claim()
            assert probe.set(image_shift=5).error == "refused"


@pytest.mark.parametrize("beyond", [lambda asked, now: now, lambda asked, now: 2000 * asked / abs(asked)])
async def test_a_shift_that_the_column_ignores_or_cuts_short_is_refused_whole(client, bench, beyond):
    bench.follow = lambda asked, now: beyond(asked, now) if abs(asked) > 2000 else asked
    async with client.control():
        await client.set(image_shift=1000j)
        with pytest.raises(Refused, match=r"from the image shift \(3000, 0\) nm"):
            await client.set(image_shift=3000, defocus=-450.0)
        assert (await client.expose(0)).optics == replace(START, image_shift=1000j)
    assert bench.optics == START


async def test_a_readback_that_lags_is_not_a_refusal(client, bench):
    bench.read = lambda: bench.optics if bench.clock > 0.5 else replace(bench.optics, image_shift=START.image_shift)
    async with client.control():
        assert (await client.set(image_shift=3000)).image_shift == 3000
    assert bench.optics == START


async def test_the_operators_own_shift_is_left_alone(client, bench):
    async with client.control():
        await client.expose(1e-3)
        bench.optics = replace(bench.optics, image_shift=2500)
        await client.expose(2e-3)
    assert bench.optics == replace(START, image_shift=2500)


async def test_a_silent_agents_shift_is_put_back(bench, address, monkeypatch):
    with Probe.connect(address) as probe:
        probe.claim()
        probe.set(image_shift=3000).ok()
        monkeypatch.setattr(wire, "LEASE_S", 0.1)
        await until(lambda: bench.releases)
    assert bench.optics == START


async def test_a_shift_that_does_not_go_back_is_reported_and_retried_and_the_tilt_still_comes_off(client, bench):
    with pytest.raises(MicroscopeError, match="image shift could not be put back"):
        async with client.control():
            await client.set(image_shift=3000, probe_tilt=1e-3)
            bench.follow = lambda asked, now: now
    assert bench.optics == replace(START, image_shift=3000)
    bench.follow = lambda asked, now: asked
    await until(lambda: bench.optics == START)


def test_a_killed_servers_shift_is_put_back_at_the_next_start_and_only_then(bench):
    killed_at(bench, 3000)
    with serving(bench):
        assert bench.optics == START
    bench.optics = replace(START, image_shift=3000)
    with serving(bench):
        assert bench.optics.image_shift == 3000


async def test_a_microscope_that_is_busy_at_that_start_gets_it_back_at_the_next_claim(bench):
    killed_at(bench, 3000)
    bench.occupied = True
    with serving(bench) as address:
        assert bench.optics.image_shift == 3000
        bench.occupied = False
        async with Client.connect(address) as client, client.control():
            assert bench.optics == START
    assert bench.optics == START


def test_a_shift_that_someone_has_changed_since_the_kill_stays(bench):
    killed_at(bench, 3000)
    bench.optics = replace(START, image_shift=-1000)
    with serving(bench):
        assert bench.optics.image_shift == -1000


def test_a_damaged_note_is_reported_and_moves_nothing(bench, tiltloop_home, caplog):
    killed_at(bench, 3000)
    next(tiltloop_home.rglob("*.json")).write_text('{"version": 1, "at_cl')
    with serving(bench):
        assert bench.optics.image_shift == 3000
    assert "check the image shift" in caplog.text


@pytest.mark.parametrize(("broken", "verdict"), [(None, "pass"), ("column", "fail"), ("release", "warn")])
def test_the_check_judges_it_and_leaves_it_as_found(bench, address, monkeypatch, broken, verdict):
    if broken == "column":
        bench.follow = lambda asked, now: now
    if broken == "release":
        monkeypatch.setattr(GuardedDriver, "unshift", lambda guard: guard._shift_note.clear())
    with Probe.connect(address) as probe:
        assert [result.verdict for result in run_checks(probe, [checks.image_shift])] == [verdict]
    assert bench.optics == START
