"""What `run` and `focus` do alike with their outputs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from agent.control.session import Job
from agent.files.saving import check_output_path
from agent.recording.recorder import require_new
from agent.results import Result
from protocols import BadInput


def recording_to(job: Job, record: Path | None, no_frames: bool) -> Job:
    if no_frames and not record:
        raise BadInput("--no-frames says what to record, so it needs --record DIR")
    return replace(job, record=record, keep_frames=not no_frames)


def require_outputs(record: Path | None, out: Path | None, inputs: Iterable[Path | None]) -> None:
    if record:
        require_new(record)
    if out:
        check_output_path(out, filter(None, inputs))


def show_and_save(result: Result, as_json: bool, out: Path | None) -> None:
    from agent.cli.summary import print_result  # late, as the first exposure must not wait for these
    from agent.files.export import save_result

    try:
        print_result(result, as_json)
    finally:
        if out:
            save_result(result, out)
