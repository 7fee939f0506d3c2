"""Through temscript's real server and client, on a free loopback port."""

import socket
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

from protocols import BadInput, Knob, MicroscopeError, Optics, Refused, Unreachable
from protocols.client import Client
from protocols.conformance import Probe, checks, run_checks
from protocols.drivers import load_driver
from sim import Camera, Scenario, VirtualMicroscope
from tests.protocols.bench import running, serving

temscript = pytest.importorskip("temscript")
from scripts.temscript_standin import Column, StandIn  # noqa: E402

QUICK = ["pixel_size_nm=0.2", "settle_s=0", "focus_wait_s=0", "stigmator_wait_s=0"]


def driver(port, *options):
    return load_driver("temscript", ["host=127.0.0.1", f"port={port}", *QUICK, *options])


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
        assert bench.optics.probe_tilt == frame.optics.probe_tilt == 2e-3j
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


async def test_the_operators_dark_field_is_left_alone_and_a_killed_bridges_tilt_is_removed(stand_in, bench):
    killed = driver(stand_in.port)
    killed.claim()
    killed.apply(replace(killed.read(), probe_tilt=9e-3))
    with serving(driver(stand_in.port)):
        assert bench.optics.probe_tilt == 0
    bench.optics = replace(bench.optics, probe_tilt=9e-3)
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
    stand_in.microscope.family, stand_in.microscope.cameras = "TECNAI", ["BM-Ceta", "BM Falcon"]
    with pytest.raises(BadInput, match="nm_per_focus_unit"):
        driver(stand_in.port).describe()
    for camera in ([], ["camera=K3"]):
        with pytest.raises(BadInput, match="BM-Ceta, BM Falcon"):
            driver(stand_in.port, "nm_per_focus_unit=2e9", *camera).describe()
    chosen = driver(stand_in.port, "nm_per_focus_unit=2e9", "camera=BM Falcon")
    assert (chosen.describe().mode.camera, chosen.read().defocus) == ("BM Falcon", pytest.approx(-1000))


@pytest.mark.parametrize("host", ["", "127.0.0.1:8080", "http://127.0.0.1"])
def test_a_host_that_is_not_one_is_refused_before_any_connection(host):
    with pytest.raises(BadInput, match="the port as port="):
        load_driver("temscript", [*QUICK, f"host={host}"])


def test_a_missing_temscript_names_the_remedy(stand_in, monkeypatch):
    monkeypatch.setitem(sys.modules, "temscript", None)
    with pytest.raises(BadInput, match="pip install temscript"), serving(driver(stand_in.port)):
        pass


async def test_on_the_microscopes_own_pc_the_rotation_centre_corrects_coma(bench, monkeypatch):
    illumination = SimpleNamespace(RotationCenter=(1e-3, 0.0))
    monkeypatch.setattr(temscript, "GetInstrument", lambda: SimpleNamespace(Illumination=illumination))
    monkeypatch.setattr(temscript, "Microscope", lambda: Column(bench))
    with serving(load_driver("temscript", QUICK)) as address:
        async with Client.connect(address) as client, client.control():
            assert Knob.BEAM_TILT in client.description.knobs
            await client.set(beam_tilt=1e-3 + 2e-4j)
            assert (await client.expose(3e-3)).optics.beam_tilt == 1e-3 + 2e-4j
    assert (illumination.RotationCenter, bench.optics.probe_tilt) == ((1e-3, 2e-4), 0)
