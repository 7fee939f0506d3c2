"""Clock times and dates, in the spellings of instruments and spreadsheets, as seconds since the first."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

from dateutil import parser

_CLOCK = re.compile(r"(?:(\d{1,6}):|(?=\d+:\d\d[.,]\d))(\d\d?):([0-5]\d(?:[.,]\d+)?)")  # h:mm:ss, or mm:ss.f
_HAS_SECONDS = re.compile(r"\d:\d\d:\d\d|\dT\d{6}")
_DAY_S, _HOUR_S = 86400, 3600


class BadTimestamp(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def elapsed_seconds(stamps: Sequence[str]) -> list[float]:
    """Only differences matter, so 01/02/2024 needs no decision unless the date changes."""
    clocks = [found for stamp in stamps if (found := _CLOCK.fullmatch(stamp))]
    if len(clocks) == len(stamps):
        return _across_midnight(
            [_HOUR_S * int(c[1] or 0) + 60 * int(c[2]) + float(c[3].replace(",", ".")) for c in clocks]
        )
    month_first, day_first = (_since_first(stamps, day_first) for day_first in (False, True))
    if month_first != day_first:
        # The wrong reading turns a midnight into a month.
        short = [times for times in (month_first, day_first) if max(map(abs, times)) < _DAY_S]
        if not short:
            index = next(i for i, (a, b) in enumerate(zip(month_first, day_first, strict=True)) if a != b)
            raise BadTimestamp(index, "may have the day or the month first; write dates as 2024-01-31")
        return short[0]
    return month_first


def _across_midnight(seconds: list[float]) -> list[float]:
    times = [0.0]
    for before, after in pairwise(seconds):
        wrapped = _DAY_S - _HOUR_S <= before < _DAY_S and after < _HOUR_S
        times.append(round(times[-1] + after - before + _DAY_S * wrapped, 9))
    return times


def _since_first(stamps: Sequence[str], day_first: bool) -> list[float]:
    moments = []
    for index, stamp in enumerate(stamps):
        try:
            moments.append(_moment(stamp, day_first))
        except (ValueError, ArithmeticError):
            raise BadTimestamp(
                index, "is not a time; write seconds, or a timestamp as 2024-01-31 14:05:09.25"
            ) from None
        if (moments[-1].tzinfo is None) != (moments[0].tzinfo is None):
            raise BadTimestamp(index, "and the first time do not both name a time zone; write them alike")
    return [(moment - moments[0]).total_seconds() for moment in moments]


def _moment(stamp: str, day_first: bool) -> datetime:
    if not _HAS_SECONDS.search(stamp):
        raise ValueError
    text = re.sub(r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 ", stamp)  # as in TIFF and EXIF
    year_first = re.match(r"\d{4}", text) is not None
    moment: datetime = parser.parse(text, dayfirst=day_first and not year_first, tzinfos=lambda _, offset: offset)
    moment.utcoffset()  # raises for an impossible one
    return moment
