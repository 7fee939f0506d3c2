"""Choosing the tilts: whole patterns offline, and the next tilt of a live run."""
