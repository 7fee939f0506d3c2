from dataclasses import replace

import numpy as np
import pytest

from tests.agent.relay.rig import relay_server, two_frames_and_a_correction
from tests.protocols.bench import Bench
from tests.protocols.serialem.rig import ALIGNED, quick_stand_in


@pytest.fixture
def bench():
    bench = Bench()
    bench.optics = replace(bench.optics, probe_tilt=ALIGNED)  # the stand-in keeps the whole tilt in this field
    bench.expose = lambda small=bench.expose: np.tile(small(), (10, 10))
    return bench


@pytest.fixture
def stand_in(bench):
    with quick_stand_in(bench) as stand_in:
        yield stand_in


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr("agent.relay.server.measure_and_correct", two_frames_and_a_correction)
    with relay_server() as server:
        yield server
