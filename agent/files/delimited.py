"""Cells and numbers in a text table, whichever program or locale wrote it."""

from __future__ import annotations

import csv
import re
import unicodedata
from decimal import Decimal

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)

# Between spaces, these stay one cell: quoted text, a date with its time, "Tilt X (mrad)", "Time (s)".
_SPACED_CELL = re.compile(
    r"""  "[^"]*"
        | (?:\d+[-/.]\w+[-/.]\d+,?\s+)? \d+:\d\d:\d\d\S* (?:\s[AP]M\b)? (?:\s(?:UTC|GMT)\b)?
        | (?:(?:beam|probe|stage)\ )? (?:tilt\ [xy]\b|[xy]\ tilt\b|(?:exposure|elapsed)\ time\b|\S+)
          (?:\s*[(\[][^)\]]{0,20}[)\]] | (?<=[a-z])\ (?:in\ |/\ ?)?(?:[mμu]?rad|deg(?:rees)?|m?s)(?!\S))?
    """,
    re.VERBOSE | re.IGNORECASE,
)
_QUOTED_CELL = re.compile(r"""(?<![^\t;,\n])"(?:[^"]|""){0,2000}+"(?![^\t;,\n])""")  # it may hold line breaks
_NUMBER = re.compile(r"[-+]?(\d{1,99}\.?\d{0,99}|\.\d{1,99})([eE][-+]?\d{1,3})?")
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "‐": "-", "“": '"', "”": '"', "\u200b": None, "\ufeff": None})


def numbered_rows(text: str) -> dict[int, str]:
    """Each row's text by the line it starts on, with word processors' minus signs, quotes and spaces made plain."""
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).translate(_LOOKALIKES)
    rows, line = {}, 1
    for row in _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), plain).split("\n"):
        rows[line] = row.replace("\r", " ")
        line += 1 + row.count("\r")
    return rows


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without empty ones at its end."""
    if delimiter == SPACES:
        cells = _SPACED_CELL.findall(line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def number(cell: str, decimal_mark: str | None = None) -> Decimal | None:
    """A finite number, exactly. A lone comma or point is the decimal mark, unless the table uses the other."""
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell)
    if "," in text and "." in text:
        decimal_mark = max(",.", key=text.rfind)
    if decimal_mark:
        group = "." if decimal_mark == "," else ","
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal_mark}]\d*)?", text):
            text = text.replace(group, "")
    text = text.replace(",", ".")
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def exact_text(value: float, power: int = 0) -> str:
    """value · 10^power, by moving the decimal point, so that moving it back gives the very same float."""
    moved = Decimal(repr(float(value))).scaleb(power).normalize()
    return format(moved, "f" if abs(moved.adjusted()) < 20 else "e")


def inert(text: str) -> str:
    """Text for one cell of one line, which a spreadsheet will not run as a formula."""
    line = "".join(c if c.isprintable() else " " for c in text)
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each.
    return re.sub(r"""(^|;)(?=[\s"]*[-=+@])""", r"\1'", line)
