"""The virtual transmission electron microscope."""
