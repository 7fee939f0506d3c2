"""The stand-in for SerialEM, as the tests set it up."""

import os
from contextlib import contextmanager
from pathlib import Path

from scripts.serialem_standin.server import StandIn
from tests.protocols.bench import running

CLIENT = os.environ.get("SERIALEM_CLIENT", str(Path(__file__).with_name("client")))
QUICK = {"settle_s": 0, "focus_wait_s": 0, "stigmator_wait_s": 0}
ALIGNED = 1.2e-3 - 0.6e-3j  # the operator's own beam tilt


@contextmanager
def quick_stand_in(microscope, column="thermo"):
    stand_in = StandIn(microscope, column)
    stand_in.refuse_s, stand_in.startup_s, stand_in.exposure_s, stand_in.readout_s = 0, 0, 0.01, 0
    stand_in.modules = CLIENT
    stand_in.python = os.environ.get("SERIALEM_PYTHON", stand_in.python)
    with running(stand_in):
        yield stand_in
