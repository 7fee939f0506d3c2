"""The paper's batch covariance over the next few frames, with its gradient, for many tilt sequences at once.

The paper's batch equals the recursion only without process noise. This one always does. Each frame's state is
carried back to the window's first frame, where it is a random walk: Cov(x_i, x_j) = P_min(i,j). So with U_i = C_i·P_i,

    S_ij = U_i·C_jᵀ + δ_ij for i ≤ j,    K = S⁻¹·U,    P_after = P_last − Uᵀ·K.
"""

from __future__ import annotations

import numpy as np

from agent.paper import kalman
from agent.paper.design.problem import Problem
from protocols.aberrations import tilt_expansion
from protocols.arrays import Complexes, Reals

BLOCK_NUMBERS = 15_000  # per array: starts are evaluated in blocks that stay in the processor's cache


class Window:
    """The cost after `horizon` frames from `first`, given the belief after the frame before."""

    def __init__(self, problem: Problem, belief: kalman.Belief, first: int, horizon: int) -> None:
        model, frames = problem.model, slice(first, first + horizon)
        elapsed = problem.times_s[frames] - problem.times_s[first]
        rows, carried = [], []
        for dt, transition, terms in zip(elapsed, problem.transitions[frames], problem.terms[frames], strict=True):
            belief = kalman.predict(belief, transition)
            rows.append(terms @ model.transition(dt))
            carried.append(terms @ belief.covariance @ model.transition(-dt).T)
        forward = model.transition(elapsed[-1])
        weighted = np.array(carried) @ (forward.T * problem.weights @ forward)
        # C, U and U·W as polynomials in each frame's point: (frames, monomials, 2·states).
        self._terms = [np.reshape(part, (len(elapsed), -1, 2 * model.size)) for part in (rows, carried, weighted)]
        self._powers = tilt_expansion(model.order)[0].T
        self._cost_before = belief.covariance.diagonal() @ problem.weights
        self._upper = np.triu(np.ones((2 * len(elapsed),) * 2, bool))
        self._block = max(1, BLOCK_NUMBERS // (len(self._upper) * max(len(self._upper), model.size)))

    def __call__(self, points: Complexes) -> tuple[Reals, Complexes]:
        """The `Objective` of `points`, which have the shape (starts, horizon)."""
        blocks = [self._evaluate(points[i : i + self._block]) for i in range(0, len(points), self._block)]
        costs, gradients = zip(*blocks, strict=True)
        return np.concatenate(costs), np.concatenate(gradients)

    def _evaluate(self, points: Complexes) -> tuple[Reals, Complexes]:
        starts, frames = points.shape
        monomials, by_x, by_y = self._monomials(points.T)
        rows, carried, weighted = (
            (monomials @ terms).swapaxes(0, 1).reshape(starts, 2 * frames, -1) for terms in self._terms
        )
        products = carried @ rows.mT
        inverse = np.linalg.inv(np.where(self._upper, products, products.mT) + np.eye(2 * frames))
        weighted_gain = inverse @ weighted
        cost = self._cost_before - np.einsum("sij,sij->s", weighted_gain, carried)

        # ∂cost/∂C_i = −2·K_i·W·Cov(error, x_i), where Cov(error, x_i) = P_i − Σ_j K_jᵀ·C_j·P_min(i,j).
        coupling = weighted_gain @ carried.mT @ inverse
        later = coupling * self._upper
        by_rows, by_carried = (
            part.reshape(starts, frames, -1).swapaxes(0, 1)
            for part in ((coupling - later) @ carried, later @ rows - weighted_gain)
        )
        by_monomials = 2 * (by_rows @ self._terms[0].mT + by_carried @ self._terms[1].mT)
        x, y = (np.einsum("fsm,fsm->sf", by_monomials, part) for part in (by_x, by_y))
        return cost, x + 1j * y

    def _monomials(self, points: Complexes) -> tuple[Reals, Reals, Reals]:
        """`tilt_monomials` and their derivatives by x and by y, from products, which are far quicker than powers."""
        i, j = self._powers
        table = np.ones((i.max() + 1, 2, *points.shape))
        for power in range(1, len(table)):
            table[power] = table[power - 1] * (points.real, points.imag)
        x, y = table.swapaxes(0, 1)
        parts = x[i] * y[j], i[:, None, None] * x[i - 1] * y[j], j[:, None, None] * x[i] * y[j - 1]
        values, by_x, by_y = (part.transpose(1, 2, 0) for part in parts)
        return values, by_x, by_y
