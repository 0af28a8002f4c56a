"""Yardsticks for model=multi_account: two rules of thumb, and an optimum on a grid in two dimensions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor

import impulse_rl
from impulse_rl.config.compose import settings_from
from impulse_rl.policies.base import Policy
from impulse_rl.problem.dynamics.base import Sources
from impulse_rl.problem.dynamics.diffusion import Diffusion
from impulse_rl.reports.summary import LEVELS, NO_LEVELS, PolicyReport
from impulse_rl.scales.measure import measured_problem
from impulse_rl.simulation.pricing import Pricer
from impulse_rl.simulation.rollout import mean_and_interval
from impulse_rl.system.machine import CPU


@dataclass
class Given(Policy):
    jump: Callable[[Tensor], Tensor]

    def act(self, x: Tensor) -> Tensor:
        return self.jump(x)

    def describe(self) -> PolicyReport:
        return PolicyReport(**NO_LEVELS, shape="region", action_regions=[])

    def to(self, device: torch.device) -> Self:
        return self


def against_rules(solution: Any, paths: int = 1024) -> dict[str, tuple[float, list[float]]]:
    """The cost of the learned policy, and the extra cost of each rule on the same paths, with 95% intervals."""
    model = solution.summary["settings"]["model"]
    problem, scales = measured_problem(Sources(settings_from([], {"model": model}).model))
    assert isinstance(problem.dynamics, Diffusion)

    def cost(jump: Any, count: int, seed: int) -> Tensor:
        return Pricer(problem, scales, count, seed, CPU).roll_out(Given(jump)).total

    def alone(sigma: float) -> list[float | None]:
        single = model | {"dim": 1, "sigma": sigma, "correlation": 0}
        policy = impulse_rl.solve(model=single, solver="qvi", evaluation={"paths": 16}).summary["policy"]
        return [policy[key] for key in LEVELS]

    sigmas = problem.dynamics.coefficients.sigma(scales.center).tolist()
    low, up_to, down_to, high = torch.tensor([alone(sigma) for sigma in sigmas], dtype=torch.float64).T

    def own_bands(x: Tensor) -> Tensor:
        return torch.where(x <= low, up_to - x, torch.where(x >= high, down_to - x, 0))

    def reset_all(stretch: float, keep: float) -> Any:
        """When any account leaves its stretched band, bring all to within `keep` times their own targets."""

        def jump(x: Tensor) -> Tensor:
            leaves = ((x <= stretch * low) | (x >= stretch * high)).any(-1, keepdim=True)
            return leaves * (x.clamp(keep * up_to, keep * down_to) - x)

        return jump

    # The rule is tuned on other paths than those it is judged on.
    options = [reset_all(stretch, keep) for stretch in (0.6, 0.7, 0.8, 0.9, 1.0, 1.1) for keep in (0.0, 1.0)]
    best = min(options, key=lambda jump: float(cost(jump, 256, 1001).mean()))
    learned = cost(solution.act, paths, 1000)
    extra = {
        "own bands": cost(own_bands, paths, 1000) - learned,
        "reset all": cost(best, paths, 1000) - learned,
    }
    return {name: mean_and_interval(values) for name, values in ({"learned": learned} | extra).items()}


def grid_gap(solution: Any, nodes: int = 161) -> tuple[float, float]:
    """The optimal cost of two accounts, and that of the learned policy, both averaged over the range.

    This shares no code with the package: a Markov chain on a square grid, solved by policy iteration.
    """
    model = solution.summary["settings"]["model"]
    p, r, rho = model["params"], model["r"], model["correlation"]
    sigma, half = np.array([p["calm"], p["volatile"]]), np.abs(solution.summary["chosen"]["x_range"]).max(1)
    step = 2 * (half / sigma).max() / (nodes - 1)  # in units of each σ, which keeps the chain's rates positive
    axes = [(np.arange(nodes) - nodes // 2) * step * s for s in sigma]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    index, here = np.indices((nodes, nodes)).reshape(2, -1), np.arange(nodes**2)

    def moves(to: np.ndarray, weight: Any) -> Any:
        columns = np.ravel_multi_index(tuple(to), (nodes, nodes), mode="clip")
        return sparse.csr_array((np.broadcast_to(weight, len(x)), (here, columns)), shape=(len(x), len(x)))

    stencil = {(1, 0): 1 - abs(rho), (0, 1): 1 - abs(rho), (1, 1 if rho >= 0 else -1): abs(rho)}
    total = sum(stencil.values()) / step**2 + r
    wait = sum(
        moves(index + s * np.array(d)[:, None], w / (2 * step**2 * total)) for d, w in stencil.items() for s in (1, -1)
    )
    running = (p["h"] * x.clip(min=0) - p["p"] * x.clip(max=0)).sum(1) / total

    def cost_of(jump: np.ndarray) -> np.ndarray:
        acts, place = jump.any(1), index + (jump / (step * sigma)).T
        corner = np.floor(place + 1e-9).astype(int)
        offsets = [np.array(offset)[:, None] for offset in np.ndindex(2, 2)]
        land = sum(moves(corner + o, acts * (1 - np.abs(place - corner - o)).prod(0).round(9)) for o in offsets)
        matrix = sparse.eye_array(len(x)) - sparse.diags_array(1.0 - acts) @ wait - land
        matrix.eliminate_zeros()
        return spsolve(matrix.tocsc(), np.where(acts, p["K"] + p["k"] * np.abs(jump).sum(1), running))

    learned = cost_of(solution.act(x))
    value, (first, second) = learned, (p["k"] * np.abs(axis[:, None] - axis) for axis in axes)
    for _ in range(200):  # the cost of a jump is a sum over accounts, so the best one is found axis by axis
        inner = value.reshape(nodes, 1, nodes) + second
        outer = inner.min(2)[None] + first[..., None]
        row = outer.argmin(1).ravel()
        target = row * nodes + inner.argmin(2)[row, index[1]]
        acts = p["K"] + outer.min(1).ravel() < wait @ value + running
        before, value = value, cost_of(acts[:, None] * (x[target] - x))
        if np.abs(value - before).max() < 1e-9:
            break
    radius = np.linalg.norm(x / half, axis=1)
    weights = (radius <= 1) / radius.clip(min=1 / nodes)  # radii uniform on [0, 1], as in a run's own evaluation
    return float(np.average(value, weights=weights)), float(np.average(learned, weights=weights))
