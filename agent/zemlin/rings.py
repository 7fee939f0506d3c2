"""Forwards to `tracker.rings.phase`."""

from tracker.rings.phase import phase_basis

__all__ = ["phase_basis"]
