"""A time in the past, as people type it."""

from __future__ import annotations

import re
from datetime import datetime, time, timedelta

from protocols import BadInput

_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_since(text: str, now: datetime | None = None) -> datetime:
    """Takes an age, a date with or without a time, or a time of day, which means the last time that it was so late."""
    text, now = text.strip(), now or datetime.now()
    try:
        if age := re.fullmatch(rf"(\d+(?:\.\d+)?)\s*({'|'.join(_UNITS_S)})", text.lower()):
            return now.astimezone() - timedelta(seconds=float(age[1]) * _UNITS_S[age[2]])
        if re.fullmatch(r"\d?\d:\d\d(:\d\d)?", text):
            today = datetime.combine(now.date(), time.fromisoformat(text.zfill(5 if len(text) < 6 else 8)))
            return (today - timedelta(days=today > now)).astimezone()
        return datetime.fromisoformat(text).astimezone()
    except (ValueError, OverflowError, OSError):
        raise BadInput(f"--since {text!r} is not a time; write it like 12h, 18:00 or 2026-03-14 18:00") from None
