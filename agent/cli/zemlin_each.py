"""`tiltloop zemlin --each`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import typer

from agent.cli.output import print_error, print_json, print_text, printable
from agent.cli.stored import StoredSeries, stored_series
from agent.display.progress import ProgressLine
from agent.display.words import counted, spans
from agent.files.export import save_result
from agent.files.images import file_name, image_paths, open_stack
from agent.results import Result
from agent.zemlin import TableauSeries
from agent.zemlin.each import ImageFit, ImageFits
from protocols import BadInput, NoEstimate

Fit = Callable[[TableauSeries], Result]


def fit_each(files: Sequence[Path], kv: float | None, pixel_size_nm: float | None, fit: Fit) -> ImageFits:
    """A row for each file, which may be a movie. One stack alone gives a row for each of its frames."""
    paths, progress = image_paths(files), ProgressLine("images", print_error)
    rows: list[ImageFit] = []
    warned: dict[str, list[int]] = {}
    for path in paths:
        try:
            with open_stack([path]) as stack:
                stored = stored_series(stack, None, kv, pixel_size_nm)
                by_frame = len(paths) == 1 and not stack.files[0].of_events and not files[0].is_dir()
                for series in _untilted(stored, by_frame):
                    result = stored.described(fit(series))
                    for warning in result.warnings:
                        warned.setdefault(warning, []).append(len(rows))
                    rows.append(ImageFit.of(len(rows), file_name(path), result))
                    progress(len(rows), len(stack) if by_frame else len(paths))
        except BadInput as error:  # one bad file must not cost the others' fits
            rows.append(ImageFit(len(rows), file_name(path), "bad_input", printable(str(error))))
    if all(row.status == "bad_input" for row in rows):
        raise BadInput(rows[0].message)
    good = sum(row.status == "measured" for row in rows)
    warnings = [f"{'image' + 's' * (len(at) > 1)} {spans(at)}: {warning}" for warning, at in warned.items()]
    message = f"{good} of {counted(len(rows), 'image')} gave a defocus"
    return ImageFits("measured" if good else "no_estimate", message, rows, warnings)


def _untilted(stored: StoredSeries, by_frame: bool) -> Iterator[TableauSeries]:
    stack, conditions = stored.stack, stored.conditions
    whole = TableauSeries(stack, [0j] * len(stack), range(len(stack)), conditions.voltage_kv, conditions.pixel_size_nm)
    if by_frame:
        yield from (replace(whole, frames=[pixels], tilts=[0j], times_s=[0.0]) for pixels in stack)
    else:
        yield whole


def show_fits(fits: ImageFits, out: Path | None, as_json: bool) -> None:
    if out:
        save_result(fits, out)
    if as_json:
        print_json(fits)
    else:
        print_text("\n".join(_table(fits)))
    if fits.status != "measured":
        print_error(fits.message)
        raise typer.Exit(NoEstimate.exit_code)


def _table(fits: ImageFits) -> Iterator[str]:
    yield f"{'image':>5} {'defocus (nm)':>20} {'astigmatism (nm)':>26}  file"
    failed: dict[str, list[int]] = {}
    for row in fits.frames:
        defocus, astigmatism = "none", ""
        if row.status == "measured":
            defocus = f"{row.defocus_nm:z.1f} ± {row.defocus_sigma_nm:.1f}"
            astigmatism = (
                f"({row.astigmatism_re_nm:z.1f}, {row.astigmatism_im_nm:z.1f}) ± {row.astigmatism_sigma_nm:.1f}"
            )
        else:
            failed.setdefault(row.message, []).append(row.index)
        yield f"{row.index:5} {defocus:>20} {astigmatism:>26}  {printable(row.file)}"
    yield f"\n{fits.message}."
    yield from (f"None for {spans(indices)}: {message}" for message, indices in failed.items())
    yield from (f"Warning: {printable(warning)}" for warning in fits.warnings)
