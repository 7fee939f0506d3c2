"""Images on disk with their tilts and conditions, as `estimate` and `zemlin` read them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import asdict, replace

from agent.files.images import Stack
from agent.files.metadata import Conditions, imaging_conditions
from agent.files.tilt_table import read_tilt_table
from agent.recording import Recording, layout, open_recording
from agent.results import Result, StoredFrame
from protocols import BadInput, Knob
from protocols.arrays import Complexes, Reals


@dataclass(frozen=True)
class StoredSeries:
    stack: Stack
    conditions: Conditions
    tilts: Complexes | None  # in rad
    times_s: Reals | None

    def described(self, result: Result) -> Result:
        """Returns the result with what only the files can say."""
        stack, frames = self.stack, result.frames
        order = [stack.order_warning] if stack.order_warning and self.tilts is not None else []
        if names := stack.names:
            frames = [StoredFrame(**asdict(frame), file=names[frame.index]) for frame in frames]
        warnings = [*stack.warnings, *order, *self.conditions.warnings, *result.warnings]
        return replace(result, frames=frames, sources=self.conditions.sources, warnings=warnings)


def stored_series(stack: Stack, tilts: Path | None, kv: float | None, pixel_size_nm: float | None) -> StoredSeries:
    if tilts:
        _refuse_hidden_corrections(tilts)
    recorded_kv = None if kv is not None else _recorded_voltage(stack.files[0].path)
    conditions = imaging_conditions(stack, recorded_kv or kv, pixel_size_nm)
    if recorded_kv:
        conditions.sources["voltage_kv"] = "recording"
    if not tilts:
        return StoredSeries(stack, conditions, None, conditions.times_s)
    table = read_tilt_table(tilts, len(stack))
    return StoredSeries(stack, conditions, table.tilts, conditions.times_s if table.times_s is None else table.times_s)


def recording_named(files: Sequence[Path]) -> Recording | None:
    """If the one name is a recording's folder. That of a watch raises `BadInput`, which names one of its recordings."""
    folder = files[0]
    if len(files) == 1 and ((folder / layout.MANIFEST).exists() or any(folder.glob(f"[0-9]*/{layout.MANIFEST}"))):
        return open_recording(folder)
    return None


def _recorded_voltage(image: Path) -> float | None:
    """An MRC header has no place for it."""
    is_recorded = image.match("frames*.mrc") and image.with_name(layout.MANIFEST).exists()
    return open_recording(image.parent).setup.voltage_kv if is_recorded else None


def _refuse_hidden_corrections(tilts: Path) -> None:
    """A plain tilt table has no knobs, so the filter would have to guess at each correction, and misses small ones."""
    if tilts.name == layout.TILTS and (tilts.parent / layout.MANIFEST).exists():
        exposures = open_recording(tilts.parent).observations(with_pixels=False)
        if len({tuple(each.optics[knob] for knob in Knob) for each in exposures}) > 1:
            raise BadInput(
                f"{tilts}: is part of a recording in which knobs were moved, which --tilts would ignore; "
                f"replay the folder with `tiltloop estimate {tilts.parent}`"
            )
