"""Fits power = background + envelope·sin²(phase) to the cells of one band.

A periodogram's scatter is proportional to its mean, so this maximises Whittle's likelihood, by Fisher scoring.
The logs of background and envelope are polynomials in the radius, plus terms for the elongation that drift and a
tilted beam give them. They are fitted with the rings, so what they leave uncertain shows in the sigmas.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from protocols.arrays import Indices, Pixels, Reals
from tracker.rings.phase import Gaussian, phase_basis, phase_slope
from tracker.rings.spectrum import Cells

ENVELOPE_DEGREE = 4
MAX_BACKGROUND_DEGREE = 12
SHAPE_SIGMA = 3.0  # of a coefficient of log power; only keeps a curve finite where the data say nothing
MAX_DEPTH = 0.98  # no real zero is black, and a black one would take all the weight
OUTLIER_SIGMAS = 5.0
MAX_ITERATIONS = 15
CONVERGED = 0.5  # in χ²

Model = Callable[[Reals], tuple[Reals, Callable[[], Reals]]]  # parameters → power, and its log's Jacobian on demand


@dataclass(frozen=True)
class BandFit:
    """Near `vector` the data's χ² changes by dᵀ·information·d − 2·pull·d for a step d."""

    vector: Reals
    information: Reals
    pull: Reals
    gains: Reals  # χ² that the rings explain beyond a smooth spectrum: of the centre, then of each zero and its ring
    depth: float  # the rings' share of the mean power, where they show
    fading: float  # the power of the radius with which their height goes
    misfit: float  # χ² of the ring-like structure that they leave unexplained
    held_out_rad: float  # the furthest that the rings move when one of them is left out of the fit
    per_rad: Reals  # how much of each entry of the ring vector moves the telling rings by one radian

    @property
    def gain(self) -> float:
        return self.gain_from(0)

    def gain_from(self, zero: int) -> float:
        return float(self.gains[zero:].sum())


def fit_band(cells: Cells, start: Reals, prior: Gaussian, wavelength_nm: float, *, alone: bool) -> BandFit:
    """A spectrum that stands `alone` has no other frames to show its error, so its own rings must."""
    phases = phase_basis(cells.angles, wavelength_nm)
    slope = phase_slope(start, cells.angles, wavelength_nm)
    blur = np.sinc(slope.real * cells.size.real / np.pi) * np.sinc(slope.imag * cells.size.imag / np.pi)
    depth = MAX_DEPTH * blur
    # With few rings, a supple background would swallow them.
    degree = int(min(MAX_BACKGROUND_DEGREE, 2 + np.ptp(start @ phases) / np.pi))
    # The ringless rival is more supple than either curve, or the rings would be credited with the smooth shape.
    smooth = _shapes(cells, max(degree, ENVELOPE_DEGREE) + 1, elongation_degree=2)
    back, envelope = _shapes(cells, degree), _shapes(cells, ENVELOPE_DEGREE)
    n, m = len(start), len(start) + len(back)

    def without_rings(p: Reals) -> tuple[Reals, Callable[[], Reals]]:
        return np.exp(p @ smooth), lambda: smooth

    def with_rings(p: Reals) -> tuple[Reals, Callable[[], Reals]]:
        doubled = (2 * p[:n] @ phases).astype("f4")
        floor, height = np.exp(p[n:m] @ back), np.exp(p[m:] @ envelope)
        rings = height * (1 - depth * np.cos(doubled))
        power = floor + rings
        swing = 2 * height * depth * np.sin(doubled) / power
        return power, lambda: np.concatenate([phases * swing, back * (floor / power), envelope * (rings / power)])

    logs = np.log(cells.power)
    logs -= logs.mean()
    observed = np.exp(logs)
    flat = _maximise(without_rings, observed, cells.count, _regress(smooth, logs))
    level = np.log(flat.power)
    guess = np.concatenate([start, _regress(back, level - 0.4), _regress(envelope, level - 1.1)])
    fit = _maximise(with_rings, observed, cells.count, guess, prior)

    # Eliminating the shapes leaves what the data say about the ring vector alone.
    coupling = np.linalg.solve(fit.information[n:, n:], fit.information[n:, :n]).T
    information = fit.information[:n, :n] - coupling @ fit.information[n:, :n]
    clipped = np.minimum(observed, _ceiling(cells.count) * np.maximum(fit.power, flat.power))
    gains = fit.weight * (_deviance(clipped, flat.power) - _deviance(clipped, fit.power))
    phase = abs(fit.parameters[:n] @ phases)
    slopes = with_rings(fit.parameters)[1]()
    telling = slopes[n - 1] ** 2 + 1e-30
    zeros = (phase / np.pi + 0.25).astype(np.intp)
    share, fading = _contrast(cells, fit.parameters[m:] @ envelope, fit.parameters[n:m] @ back, zeros > 0)
    residual = clipped / fit.power - 1
    steps, covariance = _leave_one_out(fit, slopes, residual, zeros, prior)
    # What shifts one ring, such as a weak ring of a crystal, is not in the curvature. It shows between the rings.
    excess = max(1.0, float(steps[:, 0] @ steps[:, 0] / covariance[0, 0])) if alone else 1.0
    moves = ((steps[:, :n] @ ((phases * telling) @ phases.T)) * steps[:, :n]).sum(axis=1) / telling.sum()
    return BandFit(
        vector=fit.parameters[:n],
        information=information / excess,
        pull=(fit.pull[:n] - coupling @ fit.pull[n:]) / excess,
        gains=np.bincount(zeros, gains).astype(float),
        depth=share,
        fading=fading,
        misfit=_misfit(np.sqrt(fit.weight) * residual, phase),
        held_out_rad=float(np.sqrt(moves.max())),
        per_rad=np.average(phases**2, axis=1, weights=telling) ** -0.5,
    )


@dataclass(frozen=True)
class _Optimum:
    parameters: Reals
    power: Reals
    weight: float  # 1 / the relative variance of a cell
    information: Reals  # of the data and the shapes' prior
    pull: Reals


def _maximise(model: Model, observed: Reals, count: int, p: Reals, prior: Gaussian | None = None) -> _Optimum:
    """`prior` is on the leading parameters; the rest are shapes."""
    n = 0 if prior is None else len(prior.mean)
    shapes = np.diag(np.where(np.arange(len(p)) < n, 0, SHAPE_SIGMA**-2))
    precision, centre = shapes.copy(), np.zeros(len(p))
    if prior is not None:
        precision[:n, :n], centre[:n] = np.linalg.inv(prior.covariance), prior.mean
    power, jacobian = model(p)
    for iteration in range(MAX_ITERATIONS + 1):
        clipped = np.minimum(observed, _ceiling(count) * power)
        residual, slopes = clipped / power - 1, jacobian()
        weight = 1 / max(float(np.mean(residual**2)), 1e-4)
        information, pull = weight * (slopes @ slopes.T), weight * (slopes @ residual)
        found = _Optimum(p, power, weight, information + shapes, pull - shapes @ p)
        downhill = pull - precision @ (p - centre)
        step = np.linalg.solve(information + precision, downhill)
        if step @ downhill < CONVERGED or iteration == MAX_ITERATIONS:
            break
        cost = weight * _deviance(clipped, power).sum() + (p - centre) @ precision @ (p - centre)
        for damping in (0, 1e-3, 1e-2, 1e-1, 1):  # Levenberg-Marquardt
            trial = p + np.linalg.solve(information + damping * np.diag(np.diag(information)) + precision, downhill)
            if abs(trial - p)[n:].max() > SHAPE_SIGMA:
                continue
            power, jacobian = model(trial)
            if weight * _deviance(clipped, power).sum() + (trial - centre) @ precision @ (trial - centre) < cost:
                p = trial
                break
        else:
            break
    return found


def _leave_one_out(
    fit: _Optimum, slopes: Reals, residual: Reals, rings: Indices, prior: Gaussian
) -> tuple[Reals, Reals]:
    """The step that the parameters would take without each ring, to first order, and their covariance with all."""
    n, curvature = len(prior.mean), fit.information.astype(float)
    curvature[:n, :n] += np.linalg.inv(prior.covariance)
    order = np.argsort(rings, kind="stable")
    steps = []
    for members in np.split(order, np.flatnonzero(np.diff(rings[order])) + 1):
        own = slopes[:, members]
        steps.append(np.linalg.solve(curvature - fit.weight * (own @ own.T), -fit.weight * (own @ residual[members])))
    return np.array(steps), np.linalg.inv(curvature)


def _ceiling(count: int) -> float:
    """Power above this many times the model is a spot. The chi-square tail, by Wilson and Hilferty's cube."""
    return float((1 + OUTLIER_SIGMAS / (3 * np.sqrt(min(count, 64)))) ** 3)


def _deviance(observed: Reals, power: Reals) -> Reals:
    return 2 * (observed / power + np.log(power))


def _regress(shapes: Reals, values: Reals) -> Reals:
    return np.linalg.solve(shapes @ shapes.T + np.eye(len(shapes)), shapes @ values)


def _shapes(cells: Cells, degree: int, elongation_degree: int = 0) -> Reals:
    radius = abs(cells.angles)
    root = np.sqrt(radius)  # spends the polynomial's freedom near the centre, where spectra are steep
    twofold = (cells.angles / radius.max()) ** 2
    terms = [twofold**2, *(twofold * abs(twofold) ** k for k in range(elongation_degree + 1))]
    elongations = [part for term in terms for part in (term.real, term.imag)]
    return np.concatenate([chebvander(2 * (root - root.min()) / np.ptp(root) - 1, degree).T, elongations])


def _contrast(cells: Cells, log_height: Reals, log_floor: Reals, ringed: Pixels) -> tuple[float, float]:
    """The depth and the fading of the rings, weighted by how well they show."""
    share = np.exp(log_height - np.logaddexp(log_height, log_floor))
    weights = share**2 * ringed + 1e-30
    log_radius = np.log(abs(cells.angles))
    log_radius -= np.average(log_radius, weights=weights)
    fading = (weights * log_radius) @ log_height / ((weights * log_radius) @ log_radius)
    return float(np.average(share, weights=weights)), float(fading)


def _misfit(residual: Reals, phase: Reals) -> float:
    """The excess χ² of the residuals averaged along the fitted rings, eight averages to a ring."""
    contour = (8 / np.pi * phase).astype(np.intp)
    counts = np.bincount(contour)
    sums = np.bincount(contour, residual)[counts > 0]
    return max(0.0, float((sums**2 / counts[counts > 0] - 1).sum()))
