"""Forwards to `tracker.rings.spectrum`."""

from tracker.rings.spectrum import AXIS_WIDTH, diffractogram

__all__ = ["AXIS_WIDTH", "diffractogram"]
