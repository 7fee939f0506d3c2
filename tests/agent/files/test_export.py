import csv
import json
from pathlib import Path

import msgspec
import pytest

from agent.files.export import check_output_path, save_result
from agent.results import Correction, FrameResult, KnobChange, Result, Value
from protocols import BadInput

RESULT = Result(
    "converged",
    "=HYPERLINK(1)",
    aberrations={"c22": Value(-1.5, 2.0, 0.1, 0.2)},
    frames=[FrameResult(0, 0.0, 1.0, 0.0, -0.25, 0.5), FrameResult(1, 0.1, 0.0, 1.0, flagged=True, reason="-5 µm,\nx")],
    corrections=[Correction(0, KnobChange(defocus_nm=-30.0))],
)


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [{key: cell for key, cell in row.items() if cell} for row in csv.DictReader(file)]


def test_json_holds_the_whole_result(tmp_path):
    save_result(RESULT, tmp_path / "a.JSON")
    assert msgspec.convert(json.loads((tmp_path / "a.JSON").read_bytes()), Result) == RESULT


def test_csv_is_one_table_in_which_numbers_are_numbers_and_text_is_text(tmp_path):
    save_result(RESULT, tmp_path / "a.csv")
    aberration, *middle, good, flagged = rows(tmp_path / "a.csv")
    assert list(aberration.values()) == ["aberration", "c22", "-1.5", "2.0", "0.1", "0.2"]
    values = {row["name"]: row["value"] for row in middle}
    assert (values["message"], values["corrections.0.change.defocus_nm"]) == ("'=HYPERLINK(1)", "-30.0")
    assert (good["record"], good["shift_x_nm"], good["flagged"]) == ("frame", "-0.25", "false")
    assert (flagged["reason"], "shift_x_nm" in flagged) == ("'-5 µm, x", False)


def test_another_document_gives_a_row_per_frame(tmp_path):
    shift = msgspec.defstruct("Shift", ["index", "shift_x_px"])
    save_result(msgspec.defstruct("Shifts", ["frames"])([shift(0, 0.0), shift(1, -2.5)]), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes() == b"index,shift_x_px\r\n0,0.0\r\n1,-2.5\r\n"


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.xlsx", ".json or .csv"), ("missing/a.csv", "does not exist"), ("sub/../tilts.csv", "would overwrite")],
)
def test_a_bad_output_path_is_refused_before_the_work(tmp_path, name, message):
    (tmp_path / "sub").mkdir()
    (tmp_path / "tilts.csv").touch()
    with pytest.raises(BadInput, match=message):
        check_output_path(tmp_path / name, [tmp_path / "absent.mrc", tmp_path / "tilts.csv"])


def test_a_failed_save_leaves_the_older_file_and_nothing_else(tmp_path, monkeypatch):
    (tmp_path / "a.json").write_text("older")

    def full(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(BadInput, match="No space"):
        save_result(RESULT, tmp_path / "a.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]
