"""Fixtures that pytest finds wherever tiltloop is installed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from sim import MicroscopeProcess, Scenario


@pytest.fixture
def start_microscope() -> Iterator[Callable[..., MicroscopeProcess]]:
    """`start_microscope(scenario, *options)` starts a virtual microscope, which stops when the test ends."""
    with ExitStack() as stack:

        def start(scenario: Scenario | Path | str = "", *options: str) -> MicroscopeProcess:
            return stack.enter_context(MicroscopeProcess(scenario, *options))

        yield start


@pytest.fixture
def virtual_microscope(start_microscope: Callable[..., MicroscopeProcess]) -> MicroscopeProcess:
    """The default virtual microscope, unpaced: its `address`, `process` and `truth()`."""
    return start_microscope(Scenario(paced=False))
