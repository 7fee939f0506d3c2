"""The site file's rules."""

from dataclasses import replace
from pathlib import Path

import pytest

from agent.config import Config
from agent.control.session import Job
from agent.display.progress import ProgressLine
from agent.microscope.calibration_file import load_calibrations
from agent.site import Site, known_sites, own_calibration_path, save_site, site_for, site_path
from protocols import BadInput
from tests.protocols.bench import Bench, serving

HERE, ELSEWHERE = "tcp://127.0.0.1:7001", "tcp://127.0.0.1:7002"
TYPED = f'version = 1\naddress = "{HERE}"\nkeys = "keys/agent"  # Ana\'s\ncalibration = "calibration.toml"\n'


@pytest.fixture
def site(tiltloop_home):
    site_path().write_text(TYPED)
    return Site(HERE, tiltloop_home / "keys" / "agent", tiltloop_home / "calibration.toml")


def test_without_a_site_file_the_built_in_defaults_hold():
    assert site_for(None) == Site("tcp://127.0.0.1:5555", None, None)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("address", [None, HERE, "tcp://localhost:7001"])
def test_a_version_1_file_serves_its_own_address(site, address, encoding):
    site_path().write_text(TYPED, encoding=encoding, newline="\r\n")
    assert site_for(address) == site


def test_options_override_it_and_another_address_gets_nothing_from_it(site):
    assert site_for(None, Path("mine")) == replace(site, keys=Path("mine"))
    assert site_for(ELSEWHERE) == Site(ELSEWHERE, None, None)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 3", "format version 3"),
        ("version = 1", "", "version"),
        ("address", "adress", "did you mean address"),
        ("tcp://", "", "address: .* is not an address"),
        ("keys/agent", r"C:\temp", "single quotes"),
    ],
)
def test_a_damaged_file_is_named_and_stops_only_a_command_that_has_no_address(site, caplog, old, new, cause):
    site_path().write_text(TYPED.replace(old, new))
    with pytest.raises(BadInput, match=f"site.toml.*{cause}"):
        site_for(None)
    assert site_for(ELSEWHERE) == Site(ELSEWHERE)
    assert "the site file is not used" in caplog.text


def test_a_second_microscope_joins_the_one_of_a_version_1_file(site, tiltloop_home):
    second = Site(ELSEWHERE, None, own_calibration_path(), "Krios", tiltloop_home / "k.toml", 2.5, -1200.0)
    assert save_site(second).read_text() == TYPED
    assert (site_for(None), site_for(HERE), second.calibration.name) == (second, site, "calibration-2.toml")
    save_site(named := replace(site, name="Krios"))
    assert (known_sites(), site_for(None)) == ([second, named], named)


async def test_of_two_microscopes_at_one_address_the_one_that_answers_is_meant():
    with serving(Bench(), name="Glacios") as address:
        for name, target_nm in (("Glacios", -1500.0), ("Krios", -800.0)):
            save_site(Site(address, name=name, target_defocus_nm=target_nm))
        assert (len(known_sites()), site_for(address).target_defocus_nm) == (2, -1500)


def test_a_missing_calibration_is_traced_to_the_site_file(site):
    with pytest.raises(BadInput, match=r"calibration\.toml: cannot be read.*site\.toml names"):
        site.calibrations()


def test_saving_keeps_what_it_replaces_and_paths_hold_from_any_folder(site, tmp_path, monkeypatch):
    assert (save_site(site), site_path().read_text()) == (None, TYPED)
    monkeypatch.chdir(tmp_path)
    assert save_site(Site(ELSEWHERE, Path('o"dd'), site.calibration)).read_text() == TYPED
    assert site_for(None) == Site(ELSEWHERE, tmp_path / 'o"dd', site.calibration)


@pytest.mark.parametrize(
    ("changes", "options", "kept"),
    [
        ({"calibrated": True}, {}, True),
        ({"name": "other", "calibrated": True}, {}, False),
        ({"name": "other"}, {"dry_run": True}, False),
        ({"name": "other"}, {}, True),  # so that the refusal says what the file holds
        ({"name": "other", "calibrated": True}, {"from_site": False}, True),
    ],
)
def test_a_sites_calibration_does_not_stop_a_run_that_needs_none(changes, options, kept):
    file = load_calibrations(Path(__file__).parent / "microscope" / "version-1.toml")
    job = Job(Config(), calibrations=file, **{"from_site": True} | options)
    assert job.on(replace(Bench().describe(), **changes)).calibrations is (file if kept else None)


def test_the_time_left_follows_the_pace_so_far():
    said, now = [], [0.0]
    progress = ProgressLine("frames", said.append, lambda: now[0])
    for done in range(1, 47):
        now[0] += 4
        progress(done, 45)
    assert said[0] == "4 of 45 frames done, about 3 min left in this step"
    assert "30 of 45 frames done, about 60 s left in this step" in said
    assert said[-1] == "46 frames done, which is more than the 45 expected"
    assert len(said) == 22
