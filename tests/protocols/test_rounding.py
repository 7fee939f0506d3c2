import math
import random
from dataclasses import replace

import pytest

from agent.microscope.controls import Controls
from agent.microscope.readback import Interference
from agent.microscope.rounding import Rounding
from protocols import Knob, KnobLimit

JEOL_NM = 5.8


def nearest(value, step=JEOL_NM):
    return step * round(value / step)


def observed(readback, seed, moves=6):
    draw = random.Random(seed)
    settings = [draw.uniform(-1500, 1500) for _ in range(moves + 1)]
    rounding = Rounding(start := readback(settings[0]))
    rounding.observe(start, readback(settings[0]))
    for setting in settings[1:]:
        for _ in range(2):
            rounding.observe(setting, readback(setting))
        yield rounding, setting


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("readback", [nearest, lambda value: JEOL_NM * math.floor(value / JEOL_NM)])
def test_rounding_is_seen_from_the_first_move_and_its_step_is_found(readback, seed):
    for rounding, setting in observed(readback, seed, moves=12):
        assert rounding.in_effect(setting) == readback(setting)
    assert rounding.step == pytest.approx(JEOL_NM)


@pytest.mark.parametrize("seed", range(10))
def test_a_step_is_never_overstated(seed):
    assert all(0 < rounding.step <= JEOL_NM * 1.000001 for rounding, _ in observed(nearest, seed))


def test_a_move_that_is_rounded_away_did_not_happen():
    rounding = Rounding(0)
    rounding.observe(2.0, 0)
    assert (rounding.step, rounding.in_effect(2.0)) == (4, 0)


def test_steps_that_do_not_pass_through_zero_are_found():
    *_, (rounding, setting) = observed(lambda value: nearest(value) + math.pi, 0, moves=12)
    assert (rounding.step, rounding.in_effect(setting)) == pytest.approx((JEOL_NM, nearest(setting) + math.pi))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("error", [lambda draw: 0, lambda draw: 0.3, lambda draw: draw.gauss(0, 0.5)])
def test_an_offset_or_noise_is_not_taken_for_rounding(error, seed):
    draw = random.Random(-seed)
    for rounding, setting in observed(lambda value: value + error(draw), seed):
        assert (rounding.step, rounding.in_effect(setting)) == (0, setting)


@pytest.fixture
def stepped(bench):
    """A focus in steps of 25 nm, which is far more than a readback may otherwise be off."""
    description = replace(bench.describe(), knobs={Knob.DEFOCUS: KnobLimit(100.0, 250.0, smallest=25.0)})
    bench.describe = lambda: description
    bench.apply = lambda optics, apply=bench.apply: apply(replace(optics, defocus=nearest(optics.defocus, 25)))


async def test_a_frame_carries_the_focus_that_was_in_effect_and_one_click_is_noticed(stepped, client, bench):
    async with client.control():
        controls = Controls(client, (await client.status()).optics)
        await controls.go_to({Knob.DEFOCUS: -440})
        controls.request(1e-3)
        seen = await controls.receive()
        assert (seen.problem, seen.optics.defocus, controls.changed()[Knob.DEFOCUS]) == (None, -450, 50)
        assert (controls.smallest_step(Knob.DEFOCUS), controls.smallest_step(Knob.COMA)) == (25, 0)
        bench.optics = replace(bench.optics, defocus=-425.0)
        controls.request(0)
        with pytest.raises(Interference, match="defocus"):
            await controls.receive()
