from datetime import datetime

import numpy as np
import pytest

from agent import Config, Limits, Target, Tolerance
from agent.cli.since import parse_since
from agent.jobs import job_for
from agent.site import Site
from protocols import BadInput
from tests.protocols.bench import Bench

COMA_AT_2_A = 774.0  # 3·0.2³ / (8·0.0019687²) nm, at 300 kV


def config_of(site=None, config=None, stop=False, **options):
    description = Bench().describe()
    assert description.mode.voltage_kv == 300
    return job_for(site, config, None, options, stop=stop).on(description).config


def tolerances(*arguments, **options):
    return pytest.approx(list(config_of(*arguments, **options).tolerance.by_name().values()), rel=1e-3)


@pytest.fixture
def file(tmp_path):
    def write(text, name="config.toml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_a_run_has_its_tight_defaults_and_a_stop_those_of_a_2_a_project():
    assert (config_of(), tolerances()) == (Config(), [3, 2, 200])
    assert tolerances(stop=True) == [100, 20, COMA_AT_2_A]
    assert config_of(stop=True).limits == Limits(frames=30, defocus_step_nm=20_000, defocus_total_nm=30_000)


def test_a_resolution_overrides_the_configs_coma_but_not_its_other_tolerances(file):
    config = file("[tolerance]\ndefocus_nm = 3\ncoma_nm = 50\n[limits]\nframes = 7")
    assert tolerances(None, config, resolution_a=4) == [3, 20, 8 * COMA_AT_2_A]
    assert tolerances(None, config, stop=True, astigmatism_tolerance_nm=9) == [3, 9, 50]
    assert config_of(None, config, stop=True).limits == Limits(7, defocus_step_nm=20_000, defocus_total_nm=30_000)


def test_an_option_wins_over_the_config_and_that_over_the_site_file_key_by_key(file):
    kept = file("[target]\ndefocus_nm = -100\n[tolerance]\ncoma_nm = 10\ndefocus_nm = 40", "kept.toml")
    site, config = Site(config=kept, resolution_a=2, target_defocus_nm=-200), file("[target]\ndefocus_nm = -300")
    found = [
        config_of(Site(config=kept)),
        config_of(site),
        config_of(site, config),
        config_of(site, config, target_defocus_nm=0),
    ]
    assert [each.target.defocus_nm for each in found] == [-100, -200, -300, 0]
    assert tolerances(site, config) == [40, 20, COMA_AT_2_A]
    assert tolerances(site, file("[tolerance]\ncoma_nm = 300")) == [40, 20, 300]


def test_a_config_object_gives_only_the_sections_that_were_passed_to_it():
    assert tolerances(None, Config(target=Target(np.float32(-900))), stop=True) == [100, 20, COMA_AT_2_A]
    assert tolerances(None, Config(tolerance=Tolerance()), stop=True) == [3, 2, 200]


@pytest.mark.parametrize("only", ["defocus,astigmatism", " Astigmatism, defocus", ["defocus", "astigmatism"]])
def test_only_leaves_the_other_knobs_no_room(only):
    job = job_for(None, None, None, {"only": only})
    assert (job.only, job.config.limits) == (("c20", "c22"), Limits(beam_tilt_total_mrad=0, coma_total_nm=0))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resolution_a": 0}, "--resolution-a is 0"),
        ({"resolution_a": float("nan")}, "--resolution-a is nan"),
        ({"resolution_a": 2, "coma_tolerance_nm": 100}, "leave out either"),
        ({"target_defocus_nm": float("inf")}, "--target-defocus-nm.*finite"),
        ({"target_defocus_nm": "-1000"}, "must be a number"),
        ({"defocus_tolerance_nm": -1}, "--defocus-tolerance-nm"),
        ({"only": "focus"}, "defocus, astigmatism, coma"),
        ({"only": ""}, "--only"),
        ({"target": -1000}, "no option 'target'"),
        ({"config": Config(target=Target(float("nan")))}, "target.defocus_nm"),
    ],
)
def test_a_bad_setting_is_named(options, cause):
    with pytest.raises(BadInput, match=cause):
        config_of(**options)


def test_a_missing_config_is_traced_to_the_site_file(tmp_path):
    with pytest.raises(BadInput, match=r"gone\.toml: cannot be read.*site\.toml names"):
        config_of(Site(config=tmp_path / "gone.toml"))


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("90 min", (15, 6, 30)),
        ("18:00", (14, 18)),
        ("7:15", (15, 7, 15)),
        ("2026-01-02", (2,)),
        ("2026-01-02 03:04", (2, 3, 4)),
    ],
)
def test_a_time_of_day_is_the_last_one_that_has_passed(text, meant):
    assert parse_since(text, datetime(2026, 1, 15, 8)) == datetime(2026, 1, *meant).astimezone()


@pytest.mark.parametrize("text", ["", "last night", "25:00", "9" * 30 + "d"])
def test_a_time_that_cannot_be_read_shows_how_to_write_one(text):
    with pytest.raises(BadInput, match="write it like"):
        parse_since(text)
