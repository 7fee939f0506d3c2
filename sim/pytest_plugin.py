"""Fixtures that pytest finds wherever tiltloop is installed."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from sim import MicroscopeProcess, Scenario

_USERS_HOME = os.environ.get("TILTLOOP_HOME")


@pytest.fixture
def tiltloop_home(tmp_path_factory: pytest.TempPathFactory, monkeypatch: pytest.MonkeyPatch) -> Path:
    """An empty TILTLOOP_HOME, so that the user's journal and site file stay apart. One that the tests set is kept."""
    if os.environ.get("TILTLOOP_HOME") in (None, "", _USERS_HOME):
        monkeypatch.setenv("TILTLOOP_HOME", str(tmp_path_factory.mktemp("tiltloop-home")))
    return Path(os.environ["TILTLOOP_HOME"])


@pytest.fixture
def start_microscope(tiltloop_home: Path) -> Iterator[Callable[..., MicroscopeProcess]]:
    """`start_microscope(scenario, *options)` starts a virtual microscope, which stops when the test ends."""
    with ExitStack() as stack:

        def start(scenario: Scenario | Path | str = "", *options: str) -> MicroscopeProcess:
            return stack.enter_context(MicroscopeProcess(scenario, *options))

        yield start


@pytest.fixture
def virtual_microscope(start_microscope: Callable[..., MicroscopeProcess]) -> MicroscopeProcess:
    """The default virtual microscope, unpaced: a `sim.MicroscopeProcess`."""
    return start_microscope(Scenario(paced=False))
