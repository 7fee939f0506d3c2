import pytest

from tests.agent.control.scripted import tiny_microscope


@pytest.fixture
def rig():
    with tiny_microscope() as rig:
        yield rig
