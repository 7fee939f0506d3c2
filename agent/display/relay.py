"""Takes events off the control loop's thread, so that no reader can hold it up."""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from agent.events import Event

log = logging.getLogger(__name__)

BACKLOG = 4096  # events: 13 s at the loop's fastest, and about 2 MB


class Relay:
    """A consumer that only queues. When full it drops the oldest event, so the verdict survives."""

    def __init__(self) -> None:
        self._queue: deque[Event] = deque(maxlen=BACKLOG)
        self._closing = threading.Event()
        self._dropped = self._reported = 0

    def __call__(self, event: Event) -> None:
        self._dropped += len(self._queue) == BACKLOG
        self._queue.append(event)

    def batches(self, period_s: float) -> Iterator[list[Event]]:
        """What has queued, once a period and once more at the close. Polling spares the loop a system call."""
        closing = False
        while not closing:
            closing = self._closing.wait(period_s)
            yield [self._queue.popleft() for _ in range(len(self._queue))]

    def newly_dropped(self) -> int:
        before, self._reported = self._reported, self._dropped
        return self._reported - before

    @contextmanager
    def drained_by(self, work: Callable[[], None], flush_s: float | None) -> Iterator[threading.Thread]:
        """Run `work` in a thread. At the end, give it `flush_s` to finish, then leave it behind."""

        def guarded() -> None:
            try:
                work()
            except OSError:  # the reader is gone, which is no reason to stop a run
                pass
            except Exception as error:
                log.warning("an event consumer failed and was dropped: %r", error)

        thread = threading.Thread(target=guarded, name="events", daemon=True)
        thread.start()
        try:
            yield thread
        finally:
            self._closing.set()
            thread.join(flush_s)
