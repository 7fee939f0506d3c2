"""The order of single images, which must be that of their tilt table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

_NUMBER = re.compile(r"([-+]?\d+(?:[.,]\d+)*)")


def in_series_order(paths: Sequence[Path]) -> list[Path]:
    """Names that differ in one unsigned counter go by it, 2 before 10. All others stay as they were given.

    Among other names, such a run is sorted only if it is in alphabetical order, as a wildcard leaves it.
    """
    ordered: list[Path] = []
    for _, members in groupby(paths, lambda path: _parts(path)[::2]):
        run = list(members)
        by_counter = is_counted(run) and (len(run) == len(paths) or _is_alphabetical(run))
        ordered += sorted(run, key=natural_key) if by_counter else run
    return ordered


def order_warning(given: Sequence[Path], used: Sequence[Path]) -> str | None:
    """If a tilt table may well list these files otherwise. `given` is empty for the files of a folder."""
    if not given:
        doubtful = len(used) > 1 and not is_counted(used)
    elif _is_alphabetical(given):  # a wildcard chose it
        doubtful = not is_counted(used) and list(used) != sorted(used, key=natural_key)
    else:
        doubtful = list(given) != list(used)
    names = [path.name for path in used]
    shown = ", ".join(names if len(names) <= 5 else [*names[:3], "…", names[-1]])
    return f"the files were taken in the order {shown}; check that the tilt table has the same" if doubtful else None


def is_counted(paths: Sequence[Path]) -> bool:
    """Whether the names differ in just one number, which is whole, has no sign and does not repeat."""
    parts = [_parts(path) for path in paths]
    if any(each[::2] != parts[0][::2] for each in parts):
        return False
    changing = [at for at, column in enumerate(zip(*parts, strict=True)) if len(set(column)) > 1]
    if len(changing) != 1:
        return False
    numbers, before = [each[changing[0]] for each in parts], "".join(parts[0][: changing[0]])
    if before[-1:].isalnum() and all(number.startswith("-") for number in numbers):  # the hyphen of img-2
        numbers = [number[1:] for number in numbers]
    return all(map(str.isdecimal, numbers)) and len(set(map(int, numbers))) == len(numbers)


def natural_key(path: Path) -> list[str | int]:
    return [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"(\d+)", str(path).casefold()))]


def _parts(path: Path) -> list[str]:
    """Text and numbers in turn."""
    return _NUMBER.split(str(path).casefold())


def _is_alphabetical(paths: Sequence[Path]) -> bool:
    """By character codes, or without punctuation and case, as shells in most languages sort."""
    names = [str(path) for path in paths]
    return names in (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name.casefold())))
