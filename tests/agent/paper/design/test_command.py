import csv
import json
import sys
from math import hypot

import pytest

from agent.cli import main

CONFIG = "[pattern]\nframes = 30\nramp_frames = 7\nmax_tilt_mrad = 8.0\n"


@pytest.fixture
def design(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "problem.toml").write_text(CONFIG)

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["tiltloop", "design", "--config", "problem.toml", *arguments.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_the_saved_table_keeps_the_limits_and_rates_as_it_was_designed(design, tmp_path):
    code, out, err = design("--horizon 1 --starts 10 --out tilts.csv --json")
    designed = json.loads(out)
    assert (code, err, designed["method"]) == (0, "", "horizon")
    header, *rows = csv.reader((tmp_path / "tilts.csv").read_text().splitlines())
    assert header == ["tilt_x_mrad", "tilt_y_mrad", "time_s"]
    assert [[float(x), float(y)] for x, y, _ in rows] == designed["tilts_mrad"]
    assert [float(time) for *_, time in rows] == [k / 10 for k in range(30)]
    assert all(hypot(float(x), float(y)) <= min(1 + k, 8) for k, (x, y, _) in enumerate(rows))
    rated = json.loads(design("--tilts tilts.csv --json")[1])
    assert rated == designed | {"method": "table"}
    assert rated["gap"] == pytest.approx(rated["cost"] / rated["lower_bound"] - 1)


def test_the_summary_gives_the_gap_and_the_sigmas(design):
    code, out, _ = design("--method lissajous")
    assert code == 0
    assert all(word in out for word in ("Lower bound", "Gap", "c31_nm", "drift_nm_s2", "--out"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--method random --horizon 2", "--method horizon"),
        ("--starts 5 --warm-starts 6", "--warm-starts 6"),
        ("--tilts tilts.csv --starts 5", "as it is"),
        ("--tilts missing.csv", "missing.csv"),
        ("--out nowhere/tilts.csv", "does not exist"),
    ],
)
def test_bad_usage_exits_2_with_the_cause(design, arguments, cause):
    code, _, err = design(arguments)
    assert code == 2
    assert cause in err
