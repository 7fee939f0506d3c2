"""The contrast's likelihood against answers that share none of its algebra."""

import numpy as np
import pytest

from tracker.contrast.likelihood import FrameCoefficients, Powers, SpecimenPosterior
from tracker.contrast.spectrum import RingSpectrum

FRAMES, COUNT = 5, 7
RNG = np.random.default_rng(0)
SHAPE = 1, FRAMES, COUNT
EVEN, ODD = RNG.uniform(-3, 3, (2, *SHAPE))
PLUS, MINUS = RNG.uniform(0.1, 1, (2, *SHAPE))
DATA = RNG.normal(size=SHAPE) + 1j * RNG.normal(size=SHAPE)
POWERS = Powers(*RNG.uniform(0.2, 3, (3, COUNT)))


def frames(even=EVEN, odd=ODD):
    return FrameCoefficients(DATA, even, odd, (PLUS + MINUS) / 2, (PLUS - MINUS) / 2)


def log_likelihood(even=EVEN, odd=ODD):
    return SpecimenPosterior(frames(even, odd).sums, POWERS).log_likelihood.sum()


def dense_covariance(at, even=EVEN, odd=ODD):
    """From the two sidebands: T(g) = E⁺·exp(−i(e + o)), and T(−g) = E⁻·exp(−i(e − o))."""
    one = (PLUS * np.exp(-1j * (even + odd)))[0, :, at]
    other = (MINUS * np.exp(-1j * (even - odd)))[0, :, at].conj()
    phase, amplitude = 1j * (one - other) / 2, (one + other) / 2
    signal = POWERS.phase[at] * np.outer(phase, phase.conj())
    signal += POWERS.amplitude[at] * np.outer(amplitude, amplitude.conj())
    return signal + POWERS.noise[at] * np.eye(FRAMES)


def nudged(kind, frame, at, by):
    phases = [EVEN.copy(), ODD.copy()]
    phases[kind][0, frame, at] += by
    return phases


def test_its_value_is_that_of_a_dense_gaussian():
    expected = 0.0
    for at in range(COUNT):
        covariance, data = dense_covariance(at), DATA[0, :, at]
        expected -= (data.conj() @ np.linalg.solve(covariance, data)).real + np.linalg.slogdet(covariance)[1]
    assert log_likelihood() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("kind", [0, 1], ids=["even", "odd"])
def test_its_gradient_is_that_of_finite_differences(kind):
    gradient = frames().gradient(SpecimenPosterior(frames().sums, POWERS))[kind]
    for frame, at in np.ndindex(FRAMES, COUNT):
        above, below = (log_likelihood(*nudged(kind, frame, at, by)) for by in (1e-6, -1e-6))
        assert gradient[0, frame, at] == pytest.approx((above - below) / 2e-6, abs=1e-6)


def test_its_information_is_fishers():
    at, blocks = 3, frames().information(POWERS)
    inverse = np.linalg.inv(dense_covariance(at))

    def slopes(kind):
        pairs = ([dense_covariance(at, *nudged(kind, k, at, by)) for by in (1e-6, -1e-6)] for k in range(FRAMES))
        return np.array([inverse @ (above - below) / 2e-6 for above, below in pairs])

    for block, (first, second) in zip(blocks, ((0, 0), (0, 1), (1, 1)), strict=True):
        assert block[0, at] == pytest.approx(np.einsum("kij,lji->kl", slopes(first), slopes(second)).real, abs=1e-6)


@pytest.mark.parametrize("power", [0.0, 0.1, 5.0])
def test_a_rings_power_is_learned_and_an_empty_ring_claims_none(power):
    rng, shape = np.random.default_rng(1), (4, 16, 1000)
    even = rng.uniform(-3, 3, shape)
    phase, noise = (rng.normal(size=(*each, 2)).view(complex)[..., 0] / 2**0.5 for each in ((4, 1, 1000), shape))
    sums = FrameCoefficients(power**0.5 * phase * np.sin(even) + noise, even, 0 * even, 1 + 0 * even, 0 * even).sums
    found = RingSpectrum(sums, np.zeros(1000, int)).specimen.powers
    assert (found.phase[0], found.noise[0]) == pytest.approx((power, 1), rel=0.12, abs=0.006)
