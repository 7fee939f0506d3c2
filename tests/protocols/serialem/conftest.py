from dataclasses import replace

import numpy as np
import pytest

from protocols.drivers.serialem import SerialEM
from tests.protocols.bench import serving
from tests.protocols.serialem.rig import ALIGNED, CLIENT, QUICK, quick_stand_in


@pytest.fixture(autouse=True)
def _serialem_client(monkeypatch):
    monkeypatch.syspath_prepend(CLIENT)


@pytest.fixture
def column():
    return "thermo"


@pytest.fixture
def stand_in(bench, column, monkeypatch):
    bench.optics = replace(bench.optics, probe_tilt=ALIGNED)  # the stand-in keeps the whole tilt in this field
    # The real client garbles an image that is smaller than its 1 KiB receive buffer.
    monkeypatch.setattr(bench, "expose", lambda small=bench.expose: np.tile(small(), (10, 10)))
    with quick_stand_in(bench, column) as stand_in:
        yield stand_in


@pytest.fixture
def options():
    return {}


@pytest.fixture
def driver(stand_in, options):
    return SerialEM(port=stand_in.port, **QUICK, **options)


@pytest.fixture
def address(driver):
    with serving(driver) as address:
        yield address
