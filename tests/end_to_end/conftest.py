from contextlib import ExitStack

import pytest
from msgspec.structs import replace

from scripts.virtual_run import served_with_faults
from tests.end_to_end import stub_estimator as stub
from tests.end_to_end.rig import SMALL, Rig


@pytest.fixture
def serve():
    """`serve(*faults, **changes_to_the_scenario)` gives a `Rig`, served from a thread."""
    with ExitStack() as stack:

        def start(*faults, **changes):
            rig = Rig(replace(SMALL, fault=faults, **changes))
            rig.address = stack.enter_context(served_with_faults(rig))
            return rig

        yield start


@pytest.fixture
def rig(serve):
    return serve()


@pytest.fixture
def stub_estimator(monkeypatch):
    monkeypatch.setattr("agent.control.loop.Estimator", stub.StubEstimator)
    monkeypatch.setattr("agent.control.loop.result_of", stub.result_of)
