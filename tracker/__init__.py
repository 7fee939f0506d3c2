"""Frames in, shifts with a quality out."""
