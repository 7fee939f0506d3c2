"""What the contrast of several frames says about each frame's aberrations, with the other unknowns taken out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from protocols.arrays import Reals

# A frame's phase is a sum of these terms: its shift, the aberrations of orders 2 to 4, and a constant.
SHIFT, ABERRATIONS, CONSTANT, TERMS = slice(0, 2), slice(2, 14), 14, 15
MEASURED = ABERRATIONS.stop - ABERRATIONS.start
SHIFT_STEP_RAD = 5.0  # one sigma of a step in a tile's shift. It only steadies the search
LEAST_INFORMATION = 1.0  # per rad²: a phase that is known less well is not measured


@dataclass(frozen=True)
class ContrastMeasurement:
    """rows @ (aberrations − `at`) = `residual` + noise of unit variance.

    The aberrations are each frame's effective ones of orders 2 to 4, in nm by the declared pixel size.
    `parts` splits the residual by tile and by band of frequencies, less each part's share of the whole.
    """

    frames: tuple[int, ...]
    at: Reals  # (frames, 12)
    rows: Reals  # (measurements, frames, 12)
    residual: Reals
    parts: Reals  # (tiles, bands, measurements)
    height_sigma_nm: float = 0.0  # of a sloping specimen, between the fields of view
    coma_sigma_nm: float = 0.0  # what its stretch may leave
    slope: complex = 0j  # of the specimen: defocus per length along x and y
    strong_sigma_nm: float = 0.0  # of defocus: what a strong object may add


class NormalEquations:
    """A Newton step for the frames' aberrations, the tiles' own shifts, and unknowns that all frames share.

    `gradient` is (tiles, bands, frames, TERMS), and `information` a square matrix for each tile. `shared` gives
    the change of each tile's terms per unit of the shared unknowns, which stand `offset` from their priors' means.
    """

    def __init__(self, gradient: Reals, information: Reals, shared: Reals, offset: Reals, sigmas: Reals) -> None:
        tiles, bands, frames, _ = gradient.shape
        terms = np.arange(frames * TERMS).reshape(frames, TERMS)
        shifts, rest, own = terms[:, SHIFT].ravel(), terms[:, SHIFT.stop :].ravel(), frames * MEASURED
        gradient = gradient.reshape(tiles, bands, -1)
        spread = np.zeros((tiles, frames * TERMS, own + len(offset)))
        spread[:, terms[:, ABERRATIONS].ravel(), np.arange(own)] = 1
        spread[:, :, own:] = shared.reshape(tiles, frames * TERMS, -1)
        spread, by_shifts = spread[:, rest], information[:, shifts]

        stiffness = np.linalg.inv(by_shifts[:, :, shifts] + np.eye(len(shifts)) / SHIFT_STEP_RAD**2)
        coupling = by_shifts[:, :, rest] @ spread
        self._shift_step = (stiffness @ gradient[:, :, shifts].sum(axis=1)[..., None])[..., 0]
        self._shift_slope = stiffness @ coupling
        matrix = spread.mT @ information[:, rest][:, :, rest] @ spread - coupling.mT @ self._shift_slope
        matrix, parts = matrix.sum(axis=0), gradient[:, :, rest] @ spread - gradient[:, :, shifts] @ self._shift_slope

        stiffness = np.linalg.inv(matrix[own:, own:] + np.diag(sigmas**-2.0))
        self._shared_step = stiffness @ (parts[..., own:].sum(axis=(0, 1)) - offset / sigmas**2)
        self._shared_slope = stiffness @ matrix[own:, :own]
        self._gradient = parts[..., :own].sum(axis=(0, 1)) - matrix[:own, own:] @ self._shared_step
        self._parts = parts[..., :own] - parts[..., own:] @ self._shared_slope
        self._matrix = matrix[:own, :own] - matrix[:own, own:] @ self._shared_slope

    def whitened(self, shares: Reals) -> tuple[Reals, Reals, Reals]:
        """The rows, residual and parts of a `ContrastMeasurement`. `shares` are the parts' of the information."""
        values, axes = linalg.eigh(self._matrix, driver="evd", check_finite=False)
        kept = values > max(LEAST_INFORMATION, 1e-6 * values[-1])  # float32 leaves the rest in doubt
        root, axes = np.sqrt(values[kept]), axes[:, kept]
        parts = self._parts @ axes / root
        return (axes * root).T, self._gradient @ axes / root, parts - shares[..., None] * parts.sum(axis=(0, 1))

    def following(self, step: Reals) -> tuple[Reals, Reals]:
        """The steps of the shifts, (tiles, frames, 2), and of the shared unknowns that go with this one."""
        shared = self._shared_step - self._shared_slope @ step.ravel()
        shifts = self._shift_step - self._shift_slope @ np.concatenate([step.ravel(), shared])
        return shifts.reshape(len(shifts), -1, 2), shared
