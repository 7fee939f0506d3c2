"""The one thread that calls the driver, so that the server answers while the instrument is blocked."""

from __future__ import annotations

import logging
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from protocols import wire
from protocols.errors import MicroscopeError, TiltloopError
from protocols.microscope import Driver
from protocols.server.guard import GuardedDriver
from protocols.server.timed import CallTimer

RETRY_S = 0.25
UNTILT_ATTEMPTS = 4  # before the failure is reported; the attempts go on after that
STOP_WAIT_S = 60.0  # for an exposure that is under way
T = TypeVar("T")
log = logging.getLogger("tiltloop.server")


class Worker:
    def __init__(
        self, driver: Driver, wake: Callable[[], None], name: str | None = None, *, close_driver: bool = True
    ) -> None:
        self._wake, self._close = wake, driver.close if close_driver else lambda: None
        self.timer = CallTimer(driver.call_timeout_s)
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        self._claimed = False  # an agent had control, and the safe state is not yet reached
        self.unsafe = False  # the safe state was not reached, and is being tried again
        self._last_logged = ""
        self._thread = threading.Thread(target=self._run, name="driver", daemon=True)
        self._thread.start()
        try:
            self.guard: GuardedDriver = self.submit(lambda: GuardedDriver(driver, self.timer, name)).result()
        except Exception as error:
            self.stop()
            if isinstance(error, TiltloopError):
                raise
            raise MicroscopeError(wire.failure(error)["message"]) from error

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((job, future))
        return future

    def claim(self) -> None:
        if self.unsafe:
            self.hand_back(1)
        self.guard.claim()
        self._claimed = True

    def hand_back(self, attempts: int = UNTILT_ATTEMPTS) -> None:
        """Remove the probe tilt, put the image shift back, and return the instrument to its operator."""
        if not self._claimed:
            return
        problems = []
        if error := self._attempt(self.guard.untilt, attempts):
            problems.append(f"the probe tilt could not be removed ({error}); check the beam tilt at the microscope")
        if error := self._attempt(self.guard.unshift, attempts):
            problems.append(f"the image shift could not be put back ({error}); check it at the microscope")
        problem = ". Also, ".join(problems) or None
        first_failure = problem is not None and not self.unsafe
        self._claimed = self.unsafe = problem is not None
        try:
            if first_failure or problem is None:
                self.guard.release()
        finally:
            if problem is not None:
                if first_failure:
                    log.error("%r", problem)
                raise MicroscopeError(problem)

    def stop(self) -> None:
        """Reach the safe state and close the driver."""
        steps = [self.submit(self.hand_back), self.submit(self._close)]
        self._jobs.put(None)
        self._thread.join(STOP_WAIT_S)
        if self._thread.is_alive():
            raise MicroscopeError("the driver does not return; check the beam tilt at the microscope")
        for step in steps:
            if isinstance(error := step.exception(), Exception):
                raise MicroscopeError(wire.failure(error)["message"]) from error

    def _run(self) -> None:
        while True:
            try:
                item = self._jobs.get(timeout=RETRY_S if self.unsafe else None)
            except queue.Empty:
                item = (lambda: self.hand_back(1), Future())
            if item is None:
                return
            job, future = item
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except Exception as error:
                    self._log_unexpected(error)
                    future.set_exception(error)
                except BaseException as error:  # a vendor's library may call sys.exit()
                    self._log_unexpected(error)
                    future.set_exception(MicroscopeError(f"the driver failed: {error!r}"))
                self._wake()

    def _attempt(self, step: Callable[[], None], attempts: int) -> Exception | None:
        problem = None
        for attempt in range(attempts):
            time.sleep(RETRY_S if attempt else 0)
            try:
                step()
            except Exception as error:
                self._log_unexpected(problem := error)
            else:
                return None
        return problem

    def _log_unexpected(self, error: BaseException) -> None:
        """The agent is told only the message. A failure that repeats, as in a retry, is logged once."""
        if not isinstance(error, TiltloopError) and repr(error) != self._last_logged:
            self._last_logged = repr(error)
            log.error("the driver failed", exc_info=error)
