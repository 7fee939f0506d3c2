"""Times every call of a driver, so that another thread can tell when one does not return."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from protocols.errors import Unreachable

P = ParamSpec("P")
T = TypeVar("T")


class CallTimer:
    """`timeout_s` is the longest that one call may take."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._under_way: tuple[str, float] | None = None

    def __call__(self, method: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Calls one of the driver's methods and returns its result."""
        self._under_way = getattr(method, "__name__", "call"), time.monotonic()
        try:
            return method(*args, **kwargs)
        finally:
            self._under_way = None

    def overdue(self) -> Unreachable | None:
        """Returns the error to report while a call has taken too long, and otherwise None."""
        call = self._under_way
        if call is None or time.monotonic() - call[1] <= self._timeout_s:
            return None
        return Unreachable(
            f"the driver's {call[0]} has not returned in {self._timeout_s:g} s, so the beam may still be tilted; "
            "the bridge removes the probe tilt as soon as the driver answers. Look for a dialog at the microscope"
        )
