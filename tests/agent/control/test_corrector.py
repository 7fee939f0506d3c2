from types import SimpleNamespace

import numpy as np
import pytest

from agent.config import Config
from agent.control.chance import chance_outside, least_tolerance
from agent.control.corrector import Corrector
from agent.estimation.estimate import Gain
from agent.results import Value
from protocols import Knob

CS_NM = 2.7e6
UNCORRECTED = (Knob.DEFOCUS, Knob.STIGMATOR, Knob.BEAM_TILT)


def corrector(knobs=UNCORRECTED, cs_nm=CS_NM, allowed=lambda knob, move: move):
    return Corrector(Config(), SimpleNamespace(limits=knobs, allowed=allowed), cs_nm)


def estimate(c20=-500, c22=0, c31=0, sigma=0.3):
    """The default target is −500 nm, and the tolerances are 3, 2 and 200 nm."""
    values = {"c20": (c20, sigma, 0), "c22": (c22, sigma, sigma), "c31": (c31, 100 * sigma, 100 * sigma)}
    return {name: Value(z.real, z.imag, *sigmas) for name, (z, *sigmas) in values.items()}


@pytest.mark.parametrize(("error", "sigma"), [(0j, 1 + 1j), (1.5 + 0j, 0.4 + 0j), (1 - 1j, 0.2 + 0.7j), (3j, 1 + 0.5j)])
def test_the_chance_of_being_outside_is_that_of_random_draws(error, sigma):
    x, y = np.random.default_rng(0).normal(size=(2, 400_000))
    drawn = np.mean(abs(error + sigma.real * x + 1j * sigma.imag * y) > 2)
    assert chance_outside(error, sigma, 2) == pytest.approx(drawn, rel=0.02)


def test_the_least_tolerance_of_a_round_gaussian_is_rayleighs():
    assert least_tolerance(0j, 2 + 2j, 0.005) == pytest.approx(2 * np.sqrt(-2 * np.log(0.005)), rel=0.01)


@pytest.mark.parametrize(
    ("found", "confirmed"),
    [
        (estimate(-502, 1j, 100), True),
        (estimate(-502.3), False),
        (estimate(sigma=0.55), True),
        (estimate(sigma=0.62), False),
        (estimate(-502.15), True),
        (estimate(-502.15, 1.12, 112), False),  # each would pass alone
    ],
)
def test_all_three_together_must_be_within_tolerance_with_the_configured_probability(found, confirmed):
    assert corrector().is_confirmed(found) == confirmed


def test_defocus_goes_to_the_target_and_astigmatism_to_zero():
    assert corrector().plan(estimate(-800, 40 - 30j)) == {Knob.DEFOCUS: 300, Knob.STIGMATOR: -40 + 30j}


@pytest.mark.parametrize("found", [estimate(-501, 0.5), estimate(-600, 80, 5000, sigma=50)], ids=["fine", "unsure"])
def test_nothing_is_corrected_within_tolerance_or_within_the_noise(found):
    assert corrector().plan(found) == {}


def test_a_small_error_is_corrected_if_that_would_confirm_the_alignment():
    assert corrector().plan(estimate(c22=1.0, sigma=0.5)) == {Knob.STIGMATOR: -1.0}


def test_the_tilt_that_removes_coma_has_its_defocus_and_astigmatism_made_up_for():
    # About a tilt t, Cs gives c31 = 3·Cs·t, c20 = 2·Cs·|t|² and c22 = Cs·t². Coma adds −2 times the last two.
    moves = corrector().plan(estimate(c31=-3 * CS_NM * 1e-3j))
    assert moves == pytest.approx({Knob.BEAM_TILT: 1e-3j, Knob.DEFOCUS: 5.4, Knob.STIGMATOR: -2.7})


def test_a_coma_knob_is_used_where_there_is_one():
    assert corrector(tuple(Knob)).plan(estimate(c31=3000j)) == {Knob.COMA: -3000j}


def test_a_tilt_cannot_remove_coma_where_cs_is_corrected():
    without_cs = corrector(cs_nm=5e3)
    assert without_cs.correctable(estimate()) == ["c20", "c22"]
    assert without_cs.plan(estimate(c31=3000)) == {}


def test_a_move_is_cut_to_the_limits_and_no_room_gives_no_moves():
    assert corrector(allowed=lambda knob, move: move / 3).plan(estimate(-800)) == {Knob.DEFOCUS: 100}
    assert corrector(allowed=lambda knob, move: 0j).plan(estimate(-800)) == {}


def test_a_gain_that_was_learned_is_made_up_for_unless_the_knob_is_broken():
    gain = Gain(0.8 + 0.1j, 0.05)
    (move,) = corrector().plan(estimate(c22=40j), {Knob.STIGMATOR: gain}).values()
    assert gain.direct * move + gain.mirror * move.conjugate() == pytest.approx(-40j)
    assert corrector().plan(estimate(c22=40j), {Knob.STIGMATOR: Gain(0.01)}) == {Knob.STIGMATOR: -40j}
