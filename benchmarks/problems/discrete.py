"""Independent calculations for processes that jump, on an even grid. They share no code with the package."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class GridProblem:
    """V(x) = min over y of l(y - x) + W(y), with l(0) = 0 and W(y) = running(y) + discount · Σ P(y, z) V(z)."""

    x: np.ndarray
    transition: np.ndarray
    running: np.ndarray
    discount: float
    l: Function

    def cost(self, target: np.ndarray) -> np.ndarray:
        """Of moving each node to the node `target` of it."""
        jump = np.where(target == np.arange(len(self.x)), 0, self.l(self.x[target] - self.x))
        return np.linalg.solve(
            np.eye(len(self.x)) - self.discount * self.transition[target], jump + self.running[target]
        )

    def optimum(self) -> np.ndarray:
        jumps = self.l(self.x - self.x[:, None]) * (1 - np.eye(len(self.x)))
        value = self.cost(np.full(len(self.x), self.running.argmin()))
        for _ in range(500):
            before, value = value, self.cost((jumps + self.running + self.discount * self.transition @ value).argmin(1))
            if np.abs(value - before).max() < 1e-9 * np.abs(value).max():
                return value
        raise ArithmeticError("policy iteration did not converge")

    def percent_above_optimum(self, solutions: list[Any]) -> list[float]:
        """Averaged over the first solution's range."""
        low, high = solutions[0].summary["chosen"]["x_range"]
        inside, step = (self.x >= low) & (self.x <= high), self.x[1] - self.x[0]
        moves = [np.rint(solution.act(self.x) / step).astype(int) for solution in solutions]
        best = self.optimum()[inside].mean()
        return [100 * (self.cost(np.arange(len(self.x)) + move)[inside].mean() / best - 1) for move in moves]


def shifts(x: np.ndarray, moves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The transition matrix of adding one of `moves`: each is split between two nodes, and stops at the ends."""
    steps, nodes = moves / (x[1] - x[0]), np.arange(len(x))
    matrix = np.zeros((len(x), len(x)))
    for whole, part, weight in zip(np.floor(steps).astype(int), steps % 1, weights, strict=True):
        matrix[nodes, (nodes + whole).clip(0, len(x) - 1)] += weight * (1 - part)
        matrix[nodes, (nodes + whole + 1).clip(0, len(x) - 1)] += weight * part
    return matrix


def daily(x: np.ndarray, flows: np.ndarray, f: Function, l: Function, r: float) -> GridProblem:
    """One decision a row, with the flows drawn independently from `flows`."""
    return GridProblem(x, shifts(x, flows, np.full(len(flows), 1 / len(flows))), f(x), np.exp(-r), l)


def jump_diffusion(
    x: np.ndarray, drift: float, sigma: float, rate: float, size: float, f: Function, l: Function, r: float
) -> GridProblem:
    """Continuous time, as a uniformised Markov chain: Brownian motion with jumps of `size` at Poisson `rate`."""
    step = x[1] - x[0]
    rates = np.array([sigma**2 / (2 * step**2) + s * drift / (2 * step) for s in (1, -1)] + [rate])
    total = rates.sum()
    return GridProblem(
        x, shifts(x, np.array([step, -step, size]), rates / total), f(x) / (total + r), total / (total + r), l
    )
