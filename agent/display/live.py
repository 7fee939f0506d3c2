"""The live view: a board drawn with Rich, under the notices that scroll past."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import IO, cast

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from agent.display.board import Board
from agent.display.lines import clock, sentence
from agent.display.outlet import Outlet
from agent.display.words import corrected, encodable, folded, measured, name_of, printable
from agent.events import Event, Finished, Notice, Started
from agent.results import USUAL_NAMES

COLOURS = {"within": "green", "outside": "red", "unsure": "yellow", "": ""}
FULL_WIDTH = 76  # columns that the table needs; below this each aberration takes two lines
BAR_WIDTH = 40


def show_live(outlet: Outlet, batches: Iterable[list[Event]], current: Callable[[], Board]) -> None:
    """Draw until the batches end, then clear the board to make way for the summary."""
    console = Console(file=cast(IO[str], outlet), force_terminal=True, markup=False, highlight=False, emoji=False)
    drawn: object = None
    last: Finished | None = None
    with Live(
        console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
    ) as live:
        for batch in batches:
            lines = []
            for event in batch:
                if isinstance(event, Finished):
                    last = event
                elif isinstance(event, Notice):
                    lines.append(_stamped(event))
                elif isinstance(event, Started) and last:  # the board is about to forget it
                    lines.append(_stamped(last))
                    last = None
            board = current()
            if lines:
                console.print(Text(encodable("\n".join(lines), console.encoding)))
            if drawn != (drawn := (board, console.size)):
                live.update(draw(board, console.width, console.encoding), refresh=True)


def draw(board: Board, width: int, encoding: str) -> RenderableType:
    def line(text: str, style: str = "") -> Text:
        # Rich's ellipsis is not ASCII, and a number cut short without one would mislead.
        cut = encoding.startswith("utf")
        return Text(encodable(text, encoding), style, no_wrap=cut, overflow="ellipsis" if cut else "fold")

    def whole(text: str, style: str = "") -> Text:
        return Text(encodable(text, encoding), style)

    ending = [whole(_stamped(board.trouble), "red")] if board.trouble else []
    ending += [whole(f"Next: {' '.join(steps)}")] if (steps := board.next_steps()) else []
    if board == Board(trouble=board.trouble):
        return Group(*ending) if ending else line("Waiting for a measurement", "dim")
    parts = [*_progress(board, width, line), line(""), *_aberrations(board, width, line)]
    parts += [whole(remark) for remark in (board.coma_in_words(), *board.remarks()) if remark] + [line("")]
    parts.append(line(f"Flagged frames: {board.flag_count}", "bold"))
    parts += [line(f"  {flag.index}: {printable(flag.reason)}", "yellow") for flag in board.flags]
    parts.append(line(f"Corrections: {board.correction_count}", "bold"))
    for one in board.corrections:
        parts += [line(text, "red" if one.taken_back else "") for text in folded(f"  {corrected(one)}", width)]
    if board.finished:
        style = "green" if board.finished.status in ("converged", "measured") else "red"
        parts += [line(""), whole(_stamped(board.finished), "dim" if board.trouble else style)]
    return Group(*parts, *map(whole, board.conclusions()), *ending)


def _progress(board: Board, width: int, line: Callable[..., Text]) -> Iterator[RenderableType]:
    if board.started is None:
        yield line(f"{board.frames} frames")
        return
    started = board.started
    yield line(f"{printable(started.microscope)}, target defocus {started.target_defocus_nm:g} nm", "bold")
    count = f"{board.frames} of at most {started.max_frames} frames"
    total = max(1, min(started.max_frames, 10**9))
    row = Table.grid(padding=(0, 1))
    bar_width = max(1, min(BAR_WIDTH, width - len(count) - 1))
    row.add_row(line(count), ProgressBar(total, max(0, min(board.frames, total)), width=bar_width))
    yield row


def _aberrations(board: Board, width: int, line: Callable[..., Text]) -> Iterator[RenderableType]:
    tolerances = board.started.tolerance_nm if board.started else {}
    table = Table.grid(padding=(0, 2))
    table.add_column()
    for _ in range(3):
        table.add_column(justify="right")
    table.add_row(*(line(title, "dim") for title in ("", "estimate ± 1 sigma".rjust(26), "off by", "tolerance", "")))
    for name in USUAL_NAMES:
        value = measured(name, board.aberrations[name]) if name in board.aberrations else "no estimate"
        distance = board.distance_nm(name)
        off = "" if distance is None else f"{distance:.{1 if distance < 100 else 0}f} nm"
        tolerance = f"{tolerances[name]:g} nm" if name in tolerances else ""
        colour = COLOURS[word := board.standing(name)]
        table.add_row(line(name_of(name)), line(value), line(off.rjust(8)), line(tolerance), line(word, colour))
        if width < FULL_WIDTH:
            yield line(f"{name_of(name)} {value}")
            yield line(f"  {word} {tolerance}, off by {off}" if word else "", colour)
    if width >= FULL_WIDTH:
        yield table


def _stamped(event: Notice | Finished) -> str:
    return f"{clock(event.unix_time_s, '%H:%M:%S')} {sentence(event)}"
