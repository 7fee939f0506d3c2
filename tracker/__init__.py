"""Frames in, shifts with a quality out. These names are public; submodules are not."""

from tracker.shifts import Shift, track

__all__ = ["Shift", "track"]
