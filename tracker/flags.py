"""Why a frame gives no shift."""

from __future__ import annotations


class Unusable(Exception):
    """This frame holds nothing to track. The message is the reason for its flag."""


class NoPeak(Unusable):
    """Nothing in it correlates with the template."""
