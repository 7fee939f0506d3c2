from math import degrees

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.files.tilt_table import read_tilt_table, write_tilt_table
from protocols import BadInput

HEADER = "tilt_x_mrad,tilt_y_mrad,time_s\n"
BODY = "0,0,0\n1.5,-2.25,0.5\n-10,0.125,61.25\n"
CLEAN = HEADER + BODY
TILTS, TIMES = [0, 0.0015 - 0.00225j, -0.01 + 0.000125j], [0, 0.5, 61.25]


def timed(heading, *times, delimiter=","):
    rows = [("tilt_x_mrad", "tilt_y_mrad"), ("0", "0"), ("1.5", "-2.25"), ("-10", "0.125")]
    return "\n".join(delimiter.join((*row, time)) for row, time in zip(rows, (heading, *times), strict=True))


def in_unit(unit, per_rad):
    rows = [f"{per_rad(complex(t).real)},{per_rad(complex(t).imag)},{s}\n" for t, s in zip(TILTS, TIMES, strict=True)]
    return f"Tilt X ({unit}),Tilt Y ({unit}),Time (s)\n" + "".join(rows)


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas between spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": HEADER + '0,0,0\n"1,5","-2,25","0,5"\n-10,"0,125","61,25"',
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "sep=,\nGrid 3: tilt x, tilt y, by Zoë\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "comments": CLEAN.replace("\n", "\n# checked\n"),
    "savetxt": "# " + HEADER + BODY.replace(",", " ").replace("1.5", "1.500000000000000000e+00"),
    "reordered": ',time_s,note,tilt_y_mrad,Exposure time (s),tilt_x_mrad\n0,0,,0,1,0\n1,.5,"a, b",-2.25,1,+1.5\n'
    "2,61.25,x,.125,1,−10",
    "note of two lines": HEADER.replace("\n", ",note\n") + BODY.replace(",0.5\n", ',0.5,"one\ntwo"\n'),
    "spelled out": "Tilt X (mrad),Tilt Y (mrad),Time (s)\n" + BODY,
    "spelled out between spaces": "Tilt X (mrad) Tilt Y [mrad] Time (s)\n" + BODY.replace(",", " "),
    "other spellings": "Beam tilt X / mRad,Y-Tilt in milliradians,t\n" + BODY,
    "units below": "Tilt X,Tilt Y,Time\nmrad,mrad,s\n" + BODY,
    "units in cells": CLEAN.replace("1.5,", "1.5 mrad,"),
    "rad": in_unit("rad", float),
    "microradians": in_unit("µrad", lambda rad: rad * 1e6),
    "degrees": in_unit("degrees", degrees),
    "degree sign": in_unit("°", degrees),
    "milliseconds": timed("time_ms", "0", "500", '"61,250"'),
    "iso": timed("time_s", "2024-02-01T10:00:00Z", "2024-02-01T10:00:00.5Z", "2024-02-01T11:01:01.25+01:00"),
    "dates between spaces": timed(
        "timestamp", "2024-02-01 10:00:00", "2024-02-01 10:00:00.5", "2024-02-01 10:01:01.25", delimiter=" "
    ),
    "day first": timed("Time", "01.02.2024 23:59:00", "01.02.2024 23:59:00.5", "02.02.2024 00:00:01.25"),
    "month first": timed("Time", "2/1/2024 11:59:00 PM", "2/1/2024 11:59:00.5 PM", "2/2/2024 12:00:01.25 AM"),
    "clock across midnight": timed("Time", "23:59:00", "23:59:00.5", "00:00:01.25"),
    "minutes and seconds": timed("Time", "21:00.0", "21:00.5", "22:01.25"),
    "date in its own column": timed("Date,Time", "1/2/24,9:00:00", "1/2/24,9:00:00.5", "1/2/24,9:01:01.25"),
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", frames=3):
        (tmp_path / "tilts.csv").write_bytes(text.encode(encoding))
        return read_tilt_table(tmp_path / "tilts.csv", frames)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    table = read(FORMS[form])
    np.testing.assert_allclose(table.tilts, TILTS, rtol=1e-14)
    assert list(table.times_s) == TIMES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250", "cp850"])
@pytest.mark.parametrize("form", ["degree sign", "microradians"])
def test_every_encoding_gives_the_clean_table(read, encoding, form):
    np.testing.assert_allclose(read("Zoë\r\n" + FORMS[form], encoding).tilts, TILTS, rtol=1e-14)


def test_times_are_optional(read):
    assert read("tilt_x_mrad,tilt_y_mrad\n1,2", frames=None).times_s is None
    assert read(timed("time_s", "", "", "")).times_s is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: no header"),
        (BODY, "line 1: no header"),
        (HEADER, "line 1: has no rows"),
        ("title\ntilt_x,tilt_y\n1,2", "line 2: the heading 'tilt_x' has no unit"),
        (in_unit("%", float), "line 1: .* has no unit"),
        ("tilt_x_mrad," + CLEAN, "line 1: .* mean the same"),
        (CLEAN + "1,1,70\n", "line 5: the table has 4 rows of tilts but there are 3 frames"),
        (HEADER + "1,1,0\n", "line 2: the table has 1 rows"),
        (CLEAN.replace("-2.25", ""), "line 3: tilt_y_mrad is empty"),
        (CLEAN.replace("1.5,-2.25", ","), "line 3: tilt_x_mrad is empty"),
        (CLEAN.replace("-2.25", "").replace(",", " "), "line 3: has 2 cells under 3 headings"),
        (CLEAN.replace("0.5\n", "\n"), "line 3: time_s is empty"),
        (CLEAN.replace(".", ","), "line 3: has 6 cells"),
        *[(CLEAN.replace("1.5", cell), "line 3: .* not a number") for cell in ("nan", "1e999", "#N/A", "1.5 deg")],
        (CLEAN.replace("61.25", "0.4"), "line 4: time_s '0.4' runs backwards"),
        (CLEAN.replace("mrad", "rad"), "line 4: the largest tilt is 1e\\+04 mrad"),
        (in_unit("mrad", float), "line 4: the largest tilt is 0.01 mrad"),
        (timed("time", "45000.50000", "45000.50001", "45000.50002"), "line 2: .* does not look like seconds"),
        (timed("time", "45000.500", "45000.502", "45000.504"), "line 2: .* does not look like seconds.*time_days"),
        (timed("time", "10:00:00", "10:00:00", "10:00:00"), "line 3: .* repeats"),
        (timed("time", "10:00", "10:01", "10:02"), "line 2: .* is not a time"),
        (timed("time", "1/2/24 10:00:00", "1/2/24 11:00:00", "2/2/24 12:00:00"), "line 4: .* day or the month"),
        (timed("Time (ticks)", "1", "2", "3"), "line 1: .* has no unit"),
    ],
)
def test_what_is_ambiguous_is_refused_with_file_line_and_cause(read, text, message):
    with pytest.raises(BadInput, match=f"tilts.csv, {message}"):
        read(text)


def test_a_written_table_reads_back_to_the_last_bit(tmp_path):
    rng = np.random.default_rng(0)
    tilts, times = rng.normal(0, 5e-3, (300, 2)) @ [1, 1j], np.cumsum(rng.random(300))
    write_tilt_table(tmp_path / "a.csv", tilts, times)
    table = read_tilt_table(tmp_path / "a.csv")
    assert (list(table.tilts), list(table.times_s)) == (list(tilts), list(times))
    write_tilt_table(tmp_path / "a.csv", [0.0015 - 0.01j], None)
    assert (tmp_path / "a.csv").read_text() == "tilt_x_mrad,tilt_y_mrad\n1.5,-10\n"


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    st.sampled_from(list(FORMS.values())),
    st.integers(0, 150),
    st.integers(0, 5),
    st.text('09.,;:e-"\t\n #\0é', max_size=6),
)
def test_a_mangled_table_gives_finite_numbers_or_a_message(tmp_path_factory, text, start, removed, added):
    path = tmp_path_factory.getbasetemp() / "mangled.csv"
    path.write_bytes((text[:start] + added + text[start + removed :]).encode())
    try:
        table = read_tilt_table(path)
    except BadInput as error:
        assert "mangled.csv, line " in str(error)
    else:
        assert np.all(np.abs(table.tilts) <= 0.1)
        assert table.times_s is None or np.all(np.diff(table.times_s) >= 0)


def test_a_spreadsheets_dates_are_read_once_the_heading_says_days(tmp_path):
    (tmp_path / "tilts.csv").write_text(timed("time_days", "45000.500", "45000.502", "45000.505"))
    times = read_tilt_table(tmp_path / "tilts.csv").times_s
    assert times - times[0] == pytest.approx([0, 172.8, 432])
