"""Through temscript's real server and client, on a free loopback port."""

import socket
import sys
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from protocols import BadInput, Knob, MicroscopeError, Optics, Refused, Unreachable
from protocols.client import Client
from protocols.conformance import Probe, checks, run_checks
from protocols.drivers import load_driver
from sim import Camera, Scenario, VirtualMicroscope
from tests.protocols.bench import running, serving

temscript = pytest.importorskip("temscript")
from scripts.temscript_standin import FOCUS_NM, LocalInstrument, StandIn  # noqa: E402

QUICK = ["pixel_size_nm=0.2", "settle_s=0", "focus_wait_s=0", "stigmator_wait_s=0"]


def driver(port, *options):
    return load_driver(
        "temscript", ["host=127.0.0.1", f"port={port}", f"nm_per_focus_unit={FOCUS_NM}", *QUICK, *options]
    )


@pytest.fixture
def stand_in(bench):
    with running(StandIn(bench)) as stand_in:
        yield stand_in


@pytest.fixture
def address(stand_in):
    with serving(driver(stand_in.port)) as address:
        yield address


async def test_nominal_units_become_temscripts_and_the_beam_ends_untilted(client, bench):
    async with client.control():
        await client.set(defocus=-700.0, stigmator=100j)
        frame = await client.expose(2e-3j)
        assert (bench.optics.probe_tilt, frame.optics.probe_tilt) == pytest.approx((2e-3j, 2e-3j))
        with pytest.raises(Refused, match="no beam_tilt knob"):
            await client.set(beam_tilt=1e-4)
    assert bench.optics == Optics(defocus=pytest.approx(-700), stigmator=pytest.approx(0.01j * 8000))
    assert frame.pixels[1].tolist() == [1005, 1006, 1007, 1008]
    assert (client.description.name, client.description.calibrated) == (f"Titan on {socket.gethostname()}", False)


def test_the_checks_pass_with_the_simulator_behind_the_server(caplog):
    microscope = VirtualMicroscope(Scenario(camera=Camera(shape=(128, 128)), paced=False))
    quick = [check for check in checks.CHECKS if check not in (checks.lease, checks.heartbeats)]
    with running(StandIn(microscope)) as stand_in, serving(driver(stand_in.port)) as at, Probe.connect(at) as probe:
        assert [result for result in run_checks(probe, quick) if result.verdict == "fail"] == []
    assert microscope.read().probe_tilt == 0
    assert "coma is only reported" in caplog.text


async def test_the_pixel_follows_the_magnification_and_the_binning(client, stand_in):
    stand_in.microscope.set_magnification_index(40)  # from 10
    stand_in.microscope.set_camera_param("CCD", {"binning": 2})
    mode = (await client.fresh_status()).mode
    assert (mode.pixel_size_nm, mode.camera, mode.binning) == (pytest.approx(0.1), "CCD", 2)


async def test_the_operators_stored_dark_field_tilt_is_kept_and_never_reaches_the_specimen(client, stand_in, bench):
    stand_in.microscope.stored_tilt = 8e-3j
    async with client.control():
        for tilt in (1e-3, 0, 2e-3):
            assert (await client.expose(tilt)).optics.probe_tilt == tilt
            assert stand_in.microscope.get_dark_field_mode() == "CARTESIAN"
    assert [optics for optics in bench.applied if optics.probe_tilt == 8e-3j and not optics.blanked] == []
    assert (stand_in.microscope.stored_tilt, stand_in.microscope.get_dark_field_mode()) == (8e-3j, "OFF")
    assert (bench.optics.probe_tilt, bench.optics.blanked) == (0, False)


def test_the_note_of_a_released_bridge_that_was_killed_is_understood(stand_in, bench, tiltloop_home):
    (killed := driver(stand_in.port)).claim()
    killed.apply(replace(killed.read(), probe_tilt=9e-3))
    next((tiltloop_home / "probe-tilts").iterdir()).write_text("(0.009+0j)")
    with serving(driver(stand_in.port)):
        assert (bench.optics.probe_tilt, stand_in.microscope.get_dark_field_mode()) == (0, "OFF")


async def test_the_operators_dark_field_is_left_alone_and_a_killed_bridges_tilt_is_removed(stand_in, bench):
    stand_in.microscope.stored_tilt = 8e-3j
    killed = driver(stand_in.port)
    killed.claim()
    killed.apply(replace(killed.read(), probe_tilt=9e-3))
    with serving(driver(stand_in.port)):
        assert (bench.optics.probe_tilt, stand_in.microscope.stored_tilt) == (0, 8e-3j)
    stand_in.microscope.set_beam_tilt((9e-3, 0))
    with serving(driver(stand_in.port)) as address:
        async with Client.connect(address) as client:
            with pytest.raises(Refused, match="dark-field tilt of 9 mrad"):
                async with client.control():
                    pass
    assert bench.optics.probe_tilt == 9e-3


@pytest.mark.parametrize(
    ("method", "replacement", "cause"),
    [
        ("acquire", lambda *_: {}, "CCD gave no image"),
        ("acquire", lambda *_: 1 / 0, "failed in acquire.*division by zero"),
        ("get_voltage", lambda: 0.0, "high tension is off"),
        ("get_projection_mode", lambda: "DIFFRACTION", "switch it to TEM imaging"),
        ("get_projection_sub_mode", lambda: "LM", "low magnification"),
        ("get_column_valves_open", lambda: False, "valves are closed"),
        ("get_screen_position", lambda: "DOWN", "screen is down"),
    ],
)
async def test_a_failure_names_its_cause_and_the_next_run_works(client, bench, stand_in, method, replacement, cause):
    with pytest.raises(MicroscopeError, match=cause), pytest.MonkeyPatch.context() as patch:
        async with client.control():
            patch.setattr(stand_in.microscope, method, replacement)
            await client.expose(1e-3)
    assert bench.optics.probe_tilt == 0
    async with client.control():
        assert (await client.expose(1e-3)).optics.probe_tilt == 1e-3


def test_a_server_that_is_gone_is_named_and_one_that_is_back_is_used_again(bench):
    with running(StandIn(bench)) as first:
        (bridge := driver(first.port)).read()
    with pytest.raises(Unreachable, match="start temscript-server"):
        bridge.read()
    with running(StandIn(bench, first.port)):
        assert bridge.read().defocus == pytest.approx(-500)


def test_no_focus_unit_and_no_camera_is_guessed(stand_in):
    stand_in.microscope.cameras = ["BM-Ceta", "BM Falcon"]
    with pytest.raises(BadInput, match="nm_per_focus_unit"):
        load_driver("temscript", ["host=127.0.0.1", f"port={stand_in.port}", *QUICK]).describe()
    for camera in ([], ["camera=K3"]):
        with pytest.raises(BadInput, match="BM-Ceta, BM Falcon"):
            driver(stand_in.port, *camera).describe()
    chosen = driver(stand_in.port, f"nm_per_focus_unit={2 * FOCUS_NM}", "camera=BM Falcon")
    assert (chosen.describe().mode.camera, chosen.read().defocus) == ("BM Falcon", pytest.approx(-1000))


@pytest.mark.parametrize("host", ["", "127.0.0.1:8080", "http://127.0.0.1"])
def test_a_host_that_is_not_one_is_refused_before_any_connection(host):
    with pytest.raises(BadInput, match="the port as port="):
        load_driver("temscript", [*QUICK, f"host={host}"])


def test_a_missing_temscript_names_the_remedy(stand_in, monkeypatch):
    monkeypatch.setitem(sys.modules, "temscript", None)
    with pytest.raises(BadInput, match="pip install temscript"), serving(driver(stand_in.port)):
        pass


def test_a_column_that_reports_no_magnification_needs_it_stated_and_kept(stand_in):
    stand_in.microscope.get_indicated_magnification = lambda: 0.0
    with pytest.raises(BadInput, match="pass --option magnification"):
        driver(stand_in.port).describe()
    stated = driver(stand_in.port, "magnification=59000")
    assert stated.describe().mode.magnification == 59_000
    stand_in.microscope.set_magnification_index(40)
    with pytest.raises(MicroscopeError, match="magnification has changed"):
        stated.describe()


@pytest.fixture
def local(bench, monkeypatch):
    """On the microscope's own PC."""
    instrument = LocalInstrument(bench)
    monkeypatch.setattr(temscript, "GetInstrument", instrument.GetInstrument)
    monkeypatch.setattr(temscript, "Microscope", instrument.Microscope)
    monkeypatch.setitem(sys.modules, "temscript._com", instrument)
    return instrument


@asynccontextmanager
async def controlling(driver):
    with serving(driver) as address:
        async with Client.connect(address) as client, client.control():
            yield client


async def test_locally_the_rotation_centre_corrects_coma(bench, local):
    local.illumination.RotationCenter = (1e-3, 0.0)
    async with controlling(load_driver("temscript", QUICK)) as client:
        assert Knob.BEAM_TILT in client.description.knobs
        await client.set(beam_tilt=1e-3 + 2e-4j)
        assert (await client.expose(3e-3)).optics.beam_tilt == pytest.approx(1e-3 + 2e-4j)
    assert (local.illumination.RotationCenter, bench.optics.probe_tilt) == ((1e-3, 2e-4), 0)


async def test_locally_the_focus_is_in_metres_from_any_thread_and_across_a_reset(bench, local):
    shared = load_driver("temscript", QUICK)
    for goal in (-700.0, -900.0):  # each server has a thread of its own
        async with controlling(shared) as client:
            await client.set(defocus=goal)
        assert bench.optics.defocus == pytest.approx(goal)
        local.projection.ResetDefocus()


def test_locally_eftem_is_told_from_tem_and_no_pixel_size_is_carried_between_them(local):
    local.projection.LensProgram = 2
    bridge = load_driver("temscript", QUICK)
    assert bridge.describe().mode.name.startswith("EFTEM ")
    local.projection.LensProgram = 1
    with pytest.raises(MicroscopeError, match="EFTEM mode has changed"):
        bridge.describe()


async def test_locally_the_image_shifts_and_goes_back_and_an_ignored_shift_is_noticed(bench, local):
    async with controlling(load_driver("temscript", QUICK)) as client:
        await client.set(image_shift=3000 - 4000j)
        with pytest.raises(Refused, match="beyond its own limit"):
            await client.set(image_shift=9000)
        assert bench.optics.image_shift == pytest.approx(3000 - 4000j)
    assert bench.optics.image_shift == 0


def test_the_server_offers_no_image_shift_because_the_beam_would_stay_behind(stand_in):
    assert driver(stand_in.port).describe().image_shift_limit is None
