"""Writes a recording as the run goes, on a thread of its own. The disk never holds up or breaks the loop."""

from __future__ import annotations

import errno
import queue
import threading
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Self

from agent.config import Config, to_toml
from agent.estimation.observation import Observation, Setup
from agent.events import Event, encode_event
from agent.recording import layout
from agent.recording.appending import AppendOnly, write_new
from agent.recording.exposures import HEADER_LINE, encode_exposure
from agent.recording.manifest import VERSION, Manifest, encode_manifest
from agent.recording.stacks import StackWriter
from agent.results import Result, to_json
from protocols import BadInput, Description, Optics
from protocols.microscope import MAX_FRAME_BYTES

MAX_WAITING_BYTES = MAX_FRAME_BYTES  # so that the largest frame fits
MAX_WAITING_RECORDS = 20_000  # a minute of rows and events at 100 frames a second
STALL_S = 15.0  # at the end, a disk that takes longer than this for one record is given up
NOT_RECORDED = "its pixels were not recorded"
NOT_AN_IMAGE = "it is a single row or column of pixels"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def require_new(folder: Path) -> None:
    """A recording goes into a new or an empty folder."""
    try:
        if (folder / layout.MANIFEST).exists():
            raise BadInput(f"{folder}: already holds a recording, which is never overwritten; name a new folder")
        if not next(path for path in (folder, *folder.absolute().parents) if path.exists()).is_dir():
            raise BadInput(f"{folder}: a file is in the way of this folder; name a new folder")
        if folder.exists() and any(folder.iterdir()):
            raise BadInput(f"{folder}: exists and is not empty; name a new folder to record into")
    except OSError as error:
        raise _unwritable(folder, error) from error


def _unwritable(folder: Path, error: OSError) -> BadInput:
    return BadInput(f"{folder}: cannot record here: {error.strerror}; name another folder")


class Recorder:
    """Leaving the `with` block waits for the disk. `on_problem` is called at most once, on the caller's thread."""

    def __init__(
        self,
        folder: Path,
        *,
        config: Config,
        setup: Setup,
        description: Description,
        optics_before: Optics,
        address: str | None = None,
        keep_frames: bool = True,
        on_problem: Callable[[str], None],
    ) -> None:
        require_new(folder)
        self._folder, self._keep_frames, self._on_problem = folder, keep_frames, on_problem
        self._problem: str | None = None
        self._reported = self._pixels_failed = False
        self._accepting = True
        # Each counter has one writer, so none needs a lock.
        self._bytes_queued = self._bytes_done = self._jobs_done = 0
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._stacks = StackWriter(folder, setup.pixel_size_nm)
        self._logs: dict[str, AppendOnly] = {}
        try:
            now = datetime.now().astimezone()
            self._begin(config, Manifest(VERSION, now, setup, description, optics_before, address))
        except OSError as error:
            self._close_files()
            if error.errno not in _DISK_FULL:
                raise _unwritable(folder, error) from error
            self._note(str(error.strerror))
            self._accepting = False
        self._writer = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._writer.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._accepting = False
        self._jobs.put(None)
        done = None
        while self._writer.is_alive() and done != self._jobs_done:
            done = self._jobs_done
            self._writer.join(STALL_S)
        if self._writer.is_alive():
            self._note("the disk does not answer")
        self._report()

    def add(self, observation: Observation) -> None:
        """Every exposure, in order. Its pixels must not be changed afterwards."""
        if not self._keep_frames:
            observation = replace(observation, pixels=None)
        elif observation.pixels is not None and min(observation.pixels.shape) < 2:  # no MRC stack of images has it
            observation = _without_pixels(observation, NOT_AN_IMAGE)
        elif self._bytes_queued - self._bytes_done + _size(observation) > MAX_WAITING_BYTES:
            self._note("the disk is too slow for the frames")
            observation = _without_pixels(observation)
        self._bytes_queued += _size(observation)
        self._submit(lambda: self._write_exposure(observation))
        self._report()

    def on_event(self, event: Event) -> None:
        self._submit(lambda: self._logs[layout.EVENTS].append(encode_event(event) + b"\n"))

    def finish(self, result: Result) -> None:
        path = self._folder / layout.RESULT
        self._submit(lambda: write_new(path, to_json(result)))
        self._report()

    def _begin(self, config: Config, manifest: Manifest) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        write_new(self._folder / layout.CONFIG, to_toml(config).encode())
        write_new(self._folder / layout.MANIFEST, encode_manifest(manifest))
        for name in (layout.TILTS, layout.EVENTS):
            self._logs[name] = AppendOnly(self._folder / name)
        self._logs[layout.TILTS].append(HEADER_LINE)

    def _submit(self, job: Callable[[], None]) -> None:
        if self._accepting and self._jobs.qsize() >= MAX_WAITING_RECORDS:
            self._note("the disk does not keep up")
            self._accepting = False  # a recording may end early, but a gap would misnumber its frames
        if self._accepting:
            self._jobs.put(job)

    def _work(self) -> None:
        while job := self._jobs.get():
            self._attempt(job)
            self._jobs_done += 1
        self._close_files()

    def _write_exposure(self, observation: Observation) -> None:
        """The pixels go first, so a row never names a frame that is not there."""
        place, size, table = None, _size(observation), self._logs[layout.TILTS]
        if observation.pixels is not None and not (self._pixels_failed or table.broken):
            try:
                place = self._stacks.append(observation.pixels)
            except Exception as error:
                self._pixels_failed = True
                self._note(_cause(error))
        self._bytes_done += size
        table.append(encode_exposure(_without_pixels(observation) if size and not place else observation, place))

    def _close_files(self) -> None:
        while self._logs:
            self._attempt(self._logs.popitem()[1].close)
        self._attempt(self._stacks.close)

    def _attempt(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:
            self._note(_cause(error))

    def _note(self, cause: str) -> None:
        self._problem = self._problem or cause

    def _report(self) -> None:
        if self._problem and not self._reported:
            self._reported = True
            self._on_problem(
                f"the recording in {self._folder} is incomplete: {self._problem}. The run is not affected; "
                "next time record to a disk with more room or speed, or without frames"
            )


def _size(observation: Observation) -> int:
    return 0 if observation.pixels is None else observation.pixels.nbytes


def _without_pixels(observation: Observation, why: str = NOT_RECORDED) -> Observation:
    return replace(observation, pixels=None, problem=observation.problem or why)


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or repr(error)
