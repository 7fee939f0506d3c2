"""The cost as a function of the information M_k = rowsᵀ·rows that each frame adds. It is convex in them."""

from __future__ import annotations

import numpy as np

from agent.paper.design.problem import Problem
from protocols.arrays import Complexes, Reals


class InformationCost:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._identity = problem, np.eye(problem.model.size)
        self._forward = np.array([problem.model.transition(t) for t in problem.times_s - problem.times_s[0]])
        self.recursive = any(transition.noise.any() for transition in problem.transitions)
        self.evaluations = 0

    def __call__(self, information: Reals) -> tuple[float, Reals]:
        """The cost, and each frame's sensitivity G_k = −∂cost/∂M_k, which is positive semi-definite."""
        self.evaluations += 1
        # G_k = X_k·W·X_kᵀ, where X_k is the covariance of state k with the last state, given all frames.
        cross = self._by_recursion(information) if self.recursive else self._by_sum(information)
        return float(cross[-1].diagonal() @ self._problem.weights), cross * self._problem.weights @ cross.mT

    def of_points(self, points: Complexes) -> tuple[Reals, Complexes]:
        """The `Objective` of one whole sequence: `points` has the shape (1, frames)."""
        problem = self._problem
        tilts = points[0] * problem.limits
        rows = problem.rows(tilts)
        cost, sensitivity = self(rows.mT @ rows)
        by_observation = -2 * problem.whitening.T @ rows @ sensitivity
        x, y = (np.einsum("kij,kij->k", by_observation, part) for part in problem.model.observation_gradient(tilts))
        return np.array([cost]), (problem.limits * (x + 1j * y))[None]

    def _by_sum(self, information: Reals) -> Reals:
        """Without process noise every frame measures the first state, and the informations add."""
        stacked = self._forward.reshape(-1, len(self._identity))
        total = self._identity + stacked.T @ (information @ self._forward).reshape(stacked.shape)
        cross: Reals = stacked @ np.linalg.solve(total, self._forward[-1].T)
        return cross.reshape(self._forward.shape)

    def _by_recursion(self, information: Reals) -> Reals:
        """The filter forwards, then the smoother's gains backwards."""
        transitions, covariance = self._problem.transitions, self._identity
        carried, predicted_inverse = np.empty_like(information), np.empty_like(information)
        for k, transition in enumerate(transitions):
            carried[k] = covariance @ transition.matrix.T
            predicted_inverse[k] = np.linalg.inv(transition.matrix @ carried[k] + transition.noise)
            covariance = np.linalg.inv(predicted_inverse[k] + information[k])
        gains, cross = carried @ predicted_inverse, np.empty_like(information)
        cross[-1] = covariance
        for k in range(len(transitions) - 1, 0, -1):
            cross[k - 1] = gains[k] @ cross[k]
        return cross
