import json
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from agent.cli import main

HERE = Path(__file__).parent


@pytest.fixture
def tiltloop(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(HERE / "recording" / "version-1", "recorded")  # its third exposure follows a correction
    np.save("recorded/stack.npy", np.zeros((3, 32, 32)))

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["tiltloop", *arguments.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_the_version_is_the_projects(tiltloop):
    project = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert tiltloop("--version") == (0, f"tiltloop {project['version']}\n", "")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [("estimate a.mrc --kv high", "--kv"), ("track", "FILE"), ("design --sede 3", "--sede"), ("align", "align")],
)
def test_a_usage_error_is_one_json_document_too(tiltloop, arguments, cause):
    code, out, _ = tiltloop(f"{arguments} --json")
    document = json.loads(out)
    assert (code, document["status"]) == (2, "bad_input")
    assert cause in document["message"]
    assert tiltloop(arguments)[:2] == (2, "")


def test_a_recordings_table_is_a_plain_tilt_table_only_if_no_knob_moved(tiltloop):
    command = "estimate recorded/stack.npy --tilts recorded/tilts.csv --kv 300 --pixel-size-nm 0.2 --json"
    code, _, err = tiltloop(command)
    assert code == 2
    assert "tiltloop estimate recorded`" in err
    table = Path("recorded/tilts.csv")
    table.write_text(table.read_text().replace("50,1,2,0,0.1,3,0", "0,0,0,0,0,0,0"))
    assert len(json.loads(tiltloop(command)[1])["frames"]) == 3


@pytest.mark.parametrize("name", ["tilts.csv", "result.json"])
def test_tracking_a_recordings_stack_cannot_overwrite_its_other_files(tiltloop, name):
    before = Path("recorded", name).read_bytes()
    code, _, err = tiltloop(f"track recorded/stack.npy --out recorded/{name}")
    assert (code, Path("recorded", name).read_bytes()) == (2, before)
    assert "would overwrite" in err
    assert tiltloop("track recorded/stack.npy --out recorded/shifts.csv")[0] == 0


def test_restoring_a_watchs_folder_points_to_its_first_recording(tiltloop):
    for name in ("000001", "000002"):
        shutil.copytree("recorded", Path("watch", name))
    code, _, err = tiltloop("restore watch --connect not-an-address")
    assert code == 2
    assert err.endswith(f"{Path('watch', '000001')}\n")
