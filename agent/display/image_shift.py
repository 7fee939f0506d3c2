"""A calibration against image shift, in the words that the terminal and the report share."""

from __future__ import annotations

from agent.results import Matrix, Result


def matrix_rows(result: Result) -> list[list[str]]:
    """A table with its headings, or nothing."""
    if not ((found := result.image_shift) and result.beam_tilt_mrad_per_um and result.stigmator_nm_per_um):
        return []
    return [
        ["Add, in the knob's units", "for 1 µm along x", "for 1 µm along y"],
        *_rows("beam tilt", "mrad", 4, result.beam_tilt_mrad_per_um, found.beam_tilt_sigma_mrad_per_um),
        *_rows("stigmator", "nm", 2, result.stigmator_nm_per_um, found.stigmator_sigma_nm_per_um),
    ]


def conclusions(result: Result) -> list[str]:
    if not (found := result.image_shift) or result.exit_code:
        return []
    (x, y), left, sigma = found.positions[-1].shift_um, found.positions[-1].added, found.sigma_nm
    return [
        f"Checked with the knobs at ({x:z.1f}, {y:z.1f}) µm, before that position was fitted: "
        f"{abs(left['c31'].value):.0f} ± {left['c31'].sigma:.0f} nm of coma and "
        f"{abs(left['c22'].value):.1f} ± {left['c22'].sigma:.1f} nm of astigmatism were left.",
        f"At {found.extent_um:g} µm, coma now cancels to ± {sigma['c31']:.0f} nm and astigmatism to "
        f"± {sigma['c22']:.1f} nm.",
        *([f"Kept in {found.file}."] if found.file else []),
    ]


def for_serialem(result: Result) -> list[str]:
    """The comparison, the instruction, and last the line itself."""
    if not ((found := result.image_shift) and found.serialem_line):
        return []
    paste = "Close SerialEM, and put this line in its settings file in place of any that begins alike:"
    return [found.serialem_comparison or "", paste, found.serialem_line]


def _rows(knob: str, unit: str, decimals: int, matrix: Matrix, sigmas: Matrix | None) -> list[list[str]]:
    assert sigmas
    return [
        [f"{knob} {axis}", *(f"{each:+z.{decimals}f} ± {s:.{decimals}f} {unit}" for each, s in zip(*row, strict=True))]
        for axis, *row in zip("xy", matrix, sigmas, strict=True)
    ]
