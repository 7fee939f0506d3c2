"""The live loop, called from Python."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, Unpack

from agent.config import Config
from agent.control.memory import Memory
from agent.control.methods import method_named
from agent.control.run_session import run_session
from agent.control.session import Job
from agent.control.threads import in_thread, one_blas_thread
from agent.events import Consumer, EventStream
from agent.jobs import image_shift_procedure, job_for, with_stop_options
from agent.results import Result
from agent.settings import Options, number
from agent.site import site_for
from protocols import BadInput, Driver
from protocols.client import Client, run_async
from protocols.server import serving_in_thread

AnyPath: TypeAlias = str | PathLike[str]
T = TypeVar("T")
WAKE_S = 0.2  # on Windows, Ctrl+C does not end a wait that has no time limit


class Connection:
    """A microscope, from `connect`. It is under tiltloop's control only during a call."""

    def __init__(
        self,
        microscope: str | Driver,
        config: Config | AnyPath | None,
        calibration: AnyPath | None,
        keys: AnyPath | None,
        on_event: Consumer | None,
        options: Options,
    ) -> None:
        if not isinstance(microscope, str | Driver):
            raise BadInput(f"microscope must be an address or a Driver, not {type(microscope).__name__}")
        if not isinstance(config, Config | str | PathLike | None):
            raise BadInput(f"config must be a Config or the path of a TOML file, not {type(config).__name__}")
        self._site = site_for(microscope, _path(keys)) if isinstance(microscope, str) else None
        self._config = config if config is None or isinstance(config, Config) else Path(config).absolute()
        self._calibration, self._options = _path(calibration), options
        self._memory = Memory(self._site.endpoint if self._site else None)
        self._events = EventStream([on_event] if on_event else [])
        self._address: str | None = None
        self._job({}, stop=False)  # so that bad settings fail at once

    def align(
        self,
        *,
        method: str = Job.method,
        measure_only: bool = False,
        dry_run: bool = False,
        probing_focus: bool = True,
        record: AnyPath | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Does what `tiltloop run` does, and returns the result. Later stops start from what it learns."""
        job = replace(self._job(options, stop=False), probing_focus=probing_focus, record=_path(record))
        return _waited(partial(self._run, replace(job, method=method, measure_only=measure_only, dry_run=dry_run)))

    def focus(
        self,
        *,
        fresh: bool = False,
        max_drift_nm_s: float | None = None,
        probing_focus: bool = True,
        record: AnyPath | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Makes one stop of a collection, as `tiltloop focus` does, and returns the result."""
        job = replace(self._job(options, stop=True), record=_path(record))
        job = with_stop_options(job, fresh=fresh, max_drift_nm_s=max_drift_nm_s, probing_focus=probing_focus)
        return _waited(partial(self._run, job))

    def image_shift(self, extent_um: float, *, record: AnyPath | None = None, **options: Unpack[Options]) -> Result:
        """Measures coma and astigmatism against image shift, as `tiltloop image-shift` does, and returns the result."""
        job = self._job(options, stop=False, extent_um=number(extent_um, "extent_um"))
        return _waited(partial(self._run, replace(job, record=_path(record))))

    def _job(self, options: Options, *, stop: bool, extent_um: float | None = None) -> Job:
        given: Any = {name: value for name, value in options.items() if value is not None}
        usual = self._options.copy()
        if given.keys() & {"resolution_a", "coma_tolerance_nm"}:  # two ways to say one thing
            usual["resolution_a"] = usual["coma_tolerance_nm"] = None
        if extent_um is not None:  # it has no target, and needs both knobs
            usual["only"] = None
        return job_for(
            self._site,
            self._config,
            self._calibration,
            usual | given,
            stop=stop,
            extent_um=extent_um,
            memory=self._memory,
        )

    async def _run(self, job: Job) -> Result:
        method = image_shift_procedure if job.extent_um else method_named(job.method)
        async with in_thread(one_blas_thread), self._client() as client:
            return await run_session(client, job, method, self._events, asyncio.Event())

    async def _greet(self) -> None:
        async with self._client():
            pass

    def _client(self) -> AbstractAsyncContextManager[Client]:
        """One for each call, so that a bridge may be restarted between two."""
        if not self._address:
            raise BadInput("this connection is closed; call it inside its `with` block")
        return Client.connect(self._address, self._site.keys if self._site else None)


@contextmanager
def connect(
    microscope: str | Driver,
    config: Config | AnyPath | None = None,
    *,
    calibration: AnyPath | None = None,
    keys: AnyPath | None = None,
    on_event: Consumer | None = None,
    **options: Unpack[Options],
) -> Iterator[Connection]:
    """A context manager for a script that aligns and focuses many times. Gives a `Connection`.

    The arguments are those of `align_async`, and a call's own keywords override these. A `KeyboardInterrupt`
    during a call removes the probe tilt, and is then passed on.
    """
    with _opened(microscope, config, calibration, keys, on_event, options) as connection:
        _waited(connection._greet)
        yield connection


async def align_async(
    microscope: str | Driver,
    config: Config | AnyPath | None = None,
    *,
    method: str = Job.method,
    calibration: AnyPath | None = None,
    measure_only: bool = False,
    dry_run: bool = False,
    record: AnyPath | None = None,
    keys: AnyPath | None = None,
    on_event: Consumer | None = None,
    **options: Unpack[Options],
) -> Result:
    """Measures and corrects defocus, astigmatism and coma, and returns the result, whose lengths are in nm.

    `microscope` is an address, or a `Driver`, which is called from a thread of its own and is left open.
    `config` is a `Config`, or the path of a config file. `on_event` is called with each event in the event loop, so it
    must be quick. The other arguments are the options of `tiltloop run`, and at an address that was set up, the site
    file gives their defaults. A failure before the first tilt raises a `TiltloopError`; a later one is in the
    result's `status`. Cancelling removes the probe tilt first.
    """
    method_named(method)
    async with in_thread(partial(_opened, microscope, config, calibration, keys, on_event, options)) as connection:
        job = await asyncio.to_thread(connection._job, {}, stop=False)
        job = replace(job, method=method, measure_only=measure_only, dry_run=dry_run, record=_path(record))
        return await connection._run(job)


def align(
    microscope: str | Driver,
    config: Config | AnyPath | None = None,
    *,
    method: str = Job.method,
    calibration: AnyPath | None = None,
    measure_only: bool = False,
    dry_run: bool = False,
    record: AnyPath | None = None,
    keys: AnyPath | None = None,
    on_event: Consumer | None = None,
    **options: Unpack[Options],
) -> Result:
    """Takes the arguments of `align_async`, waits for the run, and returns its result.

    The loop and `on_event` run in another thread, so this also works where an event loop is running, as in a
    notebook. A `KeyboardInterrupt` removes the probe tilt, and is then passed on.
    """
    method_named(method)
    with _opened(microscope, config, calibration, keys, on_event, options) as connection:
        return connection.align(method=method, measure_only=measure_only, dry_run=dry_run, record=record)


def _waited(work: Callable[[], Coroutine[Any, Any, T]]) -> T:
    """Runs it in an event loop of its own, in another thread."""
    started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Task[T]]] = Future()

    async def run() -> T:
        task = asyncio.create_task(work())
        started.set_result((asyncio.get_running_loop(), task))
        return await task

    with ThreadPoolExecutor(1, "tiltloop") as thread:
        running = thread.submit(lambda: run_async(run()))
        try:
            while not wait([running], WAKE_S).done:
                pass
        except BaseException:
            loop, task = started.result()
            with suppress(RuntimeError):  # it has just ended by itself
                loop.call_soon_threadsafe(task.cancel)
            raise
        return running.result()


@contextmanager
def _opened(microscope: str | Driver, *settings: Any) -> Iterator[Connection]:
    connection = Connection(microscope, *settings)
    # A driver goes behind the usual server, so that its limits and the removal of the probe tilt hold as ever.
    served = nullcontext(microscope) if isinstance(microscope, str) else serving_in_thread(microscope)
    with served as connection._address:
        try:
            yield connection
        finally:
            connection._address = None


def _path(path: AnyPath | None) -> Path | None:
    return Path(path).absolute() if path else None
