"""The column under version-1.toml, whose tilt turns (x, y) into (2.5·y, 2·x) and whose stigmator into (y, −x)/2."""

from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
import pytest

from agent.config import Limits
from agent.microscope.calibration_file import load_calibrations
from agent.microscope.column import CalibratedColumn
from protocols import Knob
from protocols.client import Client
from tests.protocols.bench import Bench, serving

FILE = load_calibrations(Path(__file__).with_name("version-1.toml"))


@asynccontextmanager
async def column_of(bench):
    with serving(bench) as address:
        async with Client.connect(address) as client, client.control():
            behaviour = FILE.matching(client.description).behaviour()
            yield CalibratedColumn(client, Limits(), (await client.status()).optics, None, behaviour)


async def test_a_tilt_is_converted_approached_from_below_and_given_time_to_settle():
    async with column_of(bench := Bench()) as column:
        column.request(5e-3 + 2e-3j)
        seen = await column.receive()
        await column.untilt()
        tilts = [1e3 * optics.probe_tilt for optics in bench.applied]
    assert tilts == pytest.approx([0.5 + 1.5j, 1 + 2j, -0.5 - 0.5j, 0])
    assert (seen.optics.probe_tilt, seen.time_s) == pytest.approx((5e-3 + 2e-3j, 0.57 + 0.5))
    assert column.setup.tilt_error == pytest.approx(0.00051)


async def test_a_move_is_true_for_the_pipeline_and_in_the_microscopes_units_for_its_operator():
    async with column_of(bench := Bench()) as column:
        start = column.settings
        await column.move({Knob.STIGMATOR: 60 + 0j})
        assert [optics.stigmator for optics in bench.applied[-2:]] == pytest.approx([-16 + 104j, 120j])
        assert (column.settings.stigmator, column.changed()[Knob.STIGMATOR]) == pytest.approx((60, 120j))
        await column.go_to(start)
        assert not any(column.changed().values())


async def test_all_that_the_column_allows_the_microscope_accepts():
    async with column_of(Bench()) as column:
        assert column.max_tilt == pytest.approx(2 * (10 - 0.5 * 2**0.5) * 1e-3, rel=1e-5)
        for direction in np.exp(0.25j * np.pi * np.arange(8)).tolist():
            column.request(column.max_tilt * direction)
            assert (await column.receive()).problem is None
            for _ in range(12):
                await column.move({Knob.STIGMATOR: column.allowed(Knob.STIGMATOR, 1e4 * direction)})
            assert abs(column.settings.stigmator) > 200
