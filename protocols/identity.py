"""Whether a stored calibration or recording belongs to the instrument that is connected, in its present mode."""

from __future__ import annotations

from math import isclose

from protocols.microscope import Description, Mode

SAME_MODE = 1e-4  # relative


def instrument_mismatch(name: str, mode: Mode, description: Description) -> str | None:
    """Compares the instrument's `name` and `mode` that a file stores with the `description` of the one connected.

    Returns None if the file holds for it, or else a clause that gives the reason and the remedy.
    """
    if name != description.name and name not in description.former_names:
        return f"it is from {name}, and this is {description.name}; connect to that microscope"
    if change := mode_change(mode, description.mode):
        return f"since it was made, someone has changed {change}; change it back first"
    return None


def mode_change(before: Mode, now: Mode) -> str | None:
    """Returns the first difference between two modes in words, or None. An unknown camera or binning matches any."""
    if before.name != now.name:
        return f"the mode from {before.name} to {now.name}"
    if before.camera and now.camera and before.camera != now.camera:
        return f"the camera from {before.camera} to {now.camera}"
    for name, old, new in (
        ("voltage in kV", before.voltage_kv, now.voltage_kv),
        ("magnification", before.magnification, now.magnification),
        ("binning", before.binning or now.binning, now.binning or before.binning),
        ("pixel size in nm", before.pixel_size_nm, now.pixel_size_nm),
    ):
        if not isclose(old, new, rel_tol=SAME_MODE):
            return f"the {name} from {old:g} to {new:g}"
    return None
