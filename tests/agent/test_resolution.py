from math import pi

import pytest

from agent.resolution import coma_allowed_nm, with_coma_in_users_terms
from agent.results import Result, Value
from protocols.aberrations import wavefront

WAVELENGTH_NM = 1.9687e-3  # at 300 kV


def measured(coma_nm):
    return Result("measured", "", aberrations={"c31": Value(0.6 * coma_nm, -0.8 * coma_nm, 1, 1)}, voltage_kv=300)


def test_the_allowed_coma_is_an_eighth_of_a_turn_at_that_resolution():
    coma_nm = coma_allowed_nm(2.0, 300)
    assert 2 * pi * wavefront({"c31": coma_nm}, WAVELENGTH_NM / 0.2) / WAVELENGTH_NM == pytest.approx(pi / 4, rel=1e-4)
    assert with_coma_in_users_terms(measured(coma_nm), None).coma_limit_a == pytest.approx(2.0)


@pytest.mark.parametrize(("cs_nm", "mrad"), [(2.7e6, 0.1), (None, None), (5e3, None)])
def test_coma_is_a_beam_tilt_only_on_a_column_with_known_uncorrected_cs(cs_nm, mrad):
    assert with_coma_in_users_terms(measured(810), cs_nm).beam_tilt_mrad == pytest.approx(mrad)
