"""`tiltloop setup`, the commands after it, and two microscopes that differ only in their names."""

import io
import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import agent
from agent.cli import main
from agent.cli.keys import keys as make_keys
from agent.config import Config, Pattern, to_toml
from agent.microscope.calibration_file import Calibration, add_calibration, load_calibrations
from agent.microscope.response import Behaviour, LinearMap, Response
from agent.site import Site, save_site, site_for, site_path
from protocols import Knob, Optics
from protocols.conformance import run_checks
from protocols.conformance.checks import knobs
from protocols.security import Security
from sim import Camera, Scenario
from tests.end_to_end.rig import WIDE, Rig, posix, stubbed, tolerances_off
from tests.protocols.bench import Bench, serving

TINY = Scenario(11, "carbon", paced=False, camera=Camera((128, 128), 0.3, dose_per_pixel=300))
MISCALIBRATED = Scenario(11, "carbon", miscalibrated=True, paced=False, real_pauses=False, camera=TINY.camera)
NOMINAL = Behaviour({"probe_tilt": Response(LinearMap(1, 1j), 1e-3, 0, 0)}, 0.0)


@pytest.fixture
def tiltloop(tmp_path, monkeypatch, capsys):
    """Gives the exit code, the JSON document and stderr. `answers` are typed on a terminal."""
    monkeypatch.chdir(tmp_path)
    Path("wide.toml").write_text(to_toml(Config(tolerance=WIDE.tolerance, pattern=Pattern(frames=20))))

    def run(arguments, answers=None):
        capsys.readouterr()
        stdin = io.StringIO(answers)
        stdin.isatty = lambda: answers is not None
        monkeypatch.setattr(sys, "stdin", stdin)
        monkeypatch.setattr(sys, "argv", ["tiltloop", *arguments.split(), "--json"])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        return stopped.value.code, json.loads(out), err

    return run


@pytest.fixture
def short_check(monkeypatch):
    """The other checks have their own tests, and wait for leases to lapse."""
    monkeypatch.setattr("protocols.conformance.run_checks", lambda probe: run_checks(probe, [knobs]))


def test_after_setup_commands_need_no_options(tiltloop, tmp_path, tiltloop_home, short_check):
    rig = Rig(MISCALIBRATED)
    make_keys(tmp_path)
    with serving(rig, security=Security(tmp_path / "microscope")) as address:
        code, document, shown = tiltloop(f"setup --connect {address} --keys agent --config wide.toml --yes")
        assert (code, document["status"], rig.read()) == (0, "ready", Optics())
        assert document["measurement"]["aberrations"]["c20"]["re_nm"] == pytest.approx(
            rig.truth()["c20"].real, rel=0.03
        )
        assert "left in this step" in shown
        assert site_for(None) == Site(
            address, tmp_path / "agent", tiltloop_home / "calibration.toml", rig.describe().name, tmp_path / "wide.toml"
        )
        assert sorted(path.name for path in tiltloop_home.glob("*.toml")) == ["calibration.toml", "site.toml"]

        assert tiltloop("status")[1]["calibrated"] is False
        assert tiltloop("check")[0] == 0
        assert tiltloop("run --publish off")[1]["status"] == "converged"
        assert tolerances_off(rig.truth()) <= 1
        assert tiltloop("restore --last")[0] == 0
        assert [rig.read()[knob] for knob in Knob] == pytest.approx([0] * len(Knob))


@pytest.mark.parametrize(("answers", "code", "cause"), [(None, 2, "--yes"), ("n\n", 3, "stopped"), ("", 3, "stopped")])
def test_nothing_moves_without_consent(tiltloop, answers, code, cause):
    with serving(bench := Bench()) as address:
        ended, document, shown = tiltloop(f"setup --connect {address}", answers)
    assert (ended, bench.applied, bench.exposures, site_path().exists()) == (code, [], 0, False)
    assert cause in document["message"]
    assert "defocus     by up to 100 nm" in shown


def test_each_step_is_asked_for(tiltloop, short_check):
    with serving(bench := Bench()) as address:
        code, _, shown = tiltloop(f"setup --connect {address}", "y\nn\n")
    assert (code, bench.exposures, bench.optics) == (3, 0, Bench().optics)
    assert "PASS  knobs" in shown
    assert "defocus     within 250 nm" in shown


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_during_the_check_puts_the_knobs_back(tiltloop, short_check, name):
    class Interrupting(Bench):
        def apply(self, optics):
            super().apply(optics)
            if optics.stigmator and not any(earlier.stigmator for earlier in self.applied[:-1]):
                os.kill(os.getpid(), number)

    number = getattr(signal, name)
    previous = signal.signal(number, lambda *_: None)  # so that a fault fails this test, and does not end pytest
    try:
        with serving(bench := Interrupting()) as address:
            code, document, _ = tiltloop(f"setup --connect {address} --yes")
    finally:
        signal.signal(number, previous)
    assert (code, bench.optics, site_path().exists()) == (3, Bench().optics, False)
    assert "setup was stopped" in document["message"]


def test_a_failed_check_ends_the_setup(tiltloop, short_check):
    class Crossed(Bench):
        def apply(self, optics):
            super().apply(replace(optics, stigmator=complex(optics.defocus + 500)))

    with serving(bench := Crossed()) as address:
        code, document, _ = tiltloop(f"setup --connect {address} --yes")
    assert (code, bench.exposures, site_path().exists()) == (4, 0, False)
    assert "fails: knobs" in document["message"]


def test_a_calibration_that_fails_its_test_is_kept_but_not_used(tiltloop, tiltloop_home, short_check, monkeypatch):
    rig = Rig(Scenario(1, "vacuum", paced=False, camera=TINY.camera))
    monkeypatch.setattr("agent.cli.setup._calibrate", lambda *_: Calibration.of(rig.describe(), NOMINAL, 45))
    with serving(rig) as address:
        code, document, _ = tiltloop(f"setup --connect {address} --config wide.toml --yes")
    (kept,) = tiltloop_home.glob("*.toml")
    assert (code, kept.name, len(load_calibrations(kept).entries)) == (3, "calibration.untested.toml", 1)
    assert str(kept) in document["message"]


def test_setup_asks_for_the_aims_and_gives_namesakes_their_own_calibrations(tiltloop, monkeypatch):
    monkeypatch.setattr("agent.cli.setup._check", lambda *_: [])
    monkeypatch.setattr("agent.cli.setup._calibrate", lambda *_: Calibration.of(Bench().describe(), NOMINAL, 45))
    monkeypatch.setattr("agent.cli.setup._measure", lambda *_: None)
    with serving(Bench()) as one, serving(Bench()) as other:
        code, _, shown = tiltloop(f"setup --connect {one}", "y\ny\ny\n2,5\n0.01\n2.5\n−1200\n")
        assert (code, "decimal point" in shown, "from 0.3 to 100" in shown) == (0, True, True)
        assert tiltloop(f"setup --connect {other} --resolution-a 3", "y\ny\ny\n\n")[0] == 0
    first, second = site_for(one), site_for(None)
    assert (first.resolution_a, first.target_defocus_nm) == (2.5, -1200)
    assert (second.address, second.resolution_a, second.target_defocus_nm) == (other, 3, None)
    assert [len(site.calibrations().entries) for site in (first, second)] == [1, 1]


def test_calibrate_adds_to_the_sites_file_only_at_the_sites_address(tiltloop, tmp_path, monkeypatch):
    async def measured(*_, **__):
        return Calibration.of(Bench().describe(), NOMINAL, 45)

    monkeypatch.setattr("agent.calibration.procedure.calibrate_at", measured)
    with serving(Bench()) as address, serving(Bench()) as other:
        save_site(Site(address, None, tmp_path / "kept.toml"))
        assert tiltloop("calibrate")[0] == 0
        code, document, _ = tiltloop(f"calibrate --connect {other}")
    assert (code, len(load_calibrations(tmp_path / "kept.toml").entries)) == (2, 1)
    assert "--out" in document["message"]


def test_a_namesake_at_another_address_does_not_get_the_sites_calibration(tiltloop, tmp_path):
    twin = Rig(MISCALIBRATED)
    add_calibration(tmp_path / "kept.toml", Calibration.of(twin.describe(), NOMINAL, 45))
    with serving(Bench()) as address, serving(twin) as other:
        save_site(Site(address, tmp_path / "no-keys-here", tmp_path / "kept.toml"))
        code, document, _ = tiltloop(f"run --connect {other} --publish off")
    assert (code, twin.exposures) == (2, 0)
    assert "not in true units" in document["message"]


def test_python_uses_the_site_file_at_its_address(tmp_path):
    rig = Rig(MISCALIBRATED)
    add_calibration(tmp_path / "kept.toml", Calibration.of(Bench().describe(), NOMINAL, 45))
    with serving(rig) as address:
        save_site(Site(address, None, tmp_path / "kept.toml"))
        with pytest.raises(ValueError, match=r"kept\.toml: has no calibration for virtual TEM"):
            agent.align(address)


@stubbed
def test_one_instruments_calibration_recording_and_journal_are_refused_on_another(tiltloop, tmp_path):
    first, second = Rig(TINY), Rig(TINY)
    add_calibration(tmp_path / "a.toml", Calibration.of(replace(first.describe(), name="Krios A"), NOMINAL, 45))
    with serving(first, name="Krios A") as a, serving(second, name="Krios B") as b:
        assert tiltloop(f"run --connect {a} --config wide.toml --publish off --record run --no-frames")[0] == 0
        for command, code, cause in [
            ("run --calibration a.toml --publish off", 2, "no calibration for Krios B"),
            ("restore run --force", 4, "from Krios A, and this is Krios B"),
            ("restore --last --force", 2, "no run that moved a knob of Krios B"),
        ]:
            ended, document, _ = tiltloop(f"{command} --connect {b}")
            assert (ended, second.applied, second.exposures) == (code, [], 0)
            assert cause in document["message"]
        assert tiltloop(f"restore run --connect {a}")[0] == 0
