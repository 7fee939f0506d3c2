"""Aberrations from the way that contrast changes between frames, with every frame's shift left free."""
