"""The (d, D, U, u) closed form: constant coefficients, a V-shaped f, and l = K + k|ξ| in each direction.

Below d jump to D, above u jump to U. Between them ψ = ψ⁰ + A exp(θ₊x) + B exp(θ₋x), where ψ⁰ is the cost of
never intervening. The levels make ψ' = ∓k at trigger and target, and ψ differ between them by the jump's cost.
No sign is assumed for D or U.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import root
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.numerics import TINY, Function
from impulse_rl.problem.bounds import UP
from impulse_rl.problem.dynamics.coefficients import Coefficients
from impulse_rl.problem.problem import Problem
from impulse_rl.scales.mesh import Mesh
from impulse_rl.solvers.exact.qvi import ROUGH_NODES, GridMinimum, solve_qvi
from impulse_rl.solvers.fit import Fit
from impulse_rl.solvers.result import Ending

ROOT_TOLERANCE, FITS = 1e-13, 1e-6  # what the root finder aims for, and the misfit that counts as converged
SAME = 1e-9  # a relative difference that is rounding
CHECKED_STATES, SMALLEST_JUMP = 513, 1e-6  # l is checked on jumps down to this share of the mesh


@dataclass(frozen=True)
class LinearModel:
    """f = floor + h (x - kink)⁺ + p (kink - x)⁺. `jumps` maps the sign of each jump that can pay to (K, k)."""

    drift: float
    sigma: float
    r: float
    h: float
    p: float
    kink: float
    floor: float
    jumps: dict[int, tuple[float, float]]

    def exponent(self, sign: int) -> float:
        """The root of σ²θ²/2 + drift θ = r with this sign, written without cancellation."""
        root_term = sign * math.sqrt(self.drift**2 + 2 * self.r * self.sigma**2)
        if sign * self.drift > 0:
            return 2 * self.r / (self.drift + root_term)
        return (root_term - self.drift) / self.sigma**2

    def uncontrolled(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ψ⁰ and its slope."""
        z, r, plus, minus = x - self.kink, self.r, self.exponent(1), self.exponent(-1)
        slope = np.where(z > 0, self.h, -self.p)
        theta, other = np.where(z > 0, minus, plus), np.where(z > 0, plus, minus)  # theta decays away from the kink
        bend = (self.h + self.p) / r * (1 - other * self.drift / r) / (plus - minus) * np.exp(theta * z)
        return (self.floor + slope * (z + self.drift / r)) / r + bend, slope / r + theta * bend

    def waiting(self, x: np.ndarray, triggers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ψ and its slope between the triggers, given that its slope there is that of the jump's cost."""
        thetas = np.array([self.exponent(-side) for side in self.jumps])
        wanted = np.array([-side * k for side, (_, k) in self.jumps.items()]) - self.uncontrolled(triggers)[1]
        amounts = np.linalg.solve(thetas * np.exp(thetas * (triggers[:, None] - triggers)), wanted)
        modes = amounts * np.exp(thetas * (x[..., None] - triggers))
        value, slope = self.uncontrolled(x)
        return value + modes.sum(-1), slope + modes @ thetas


def solve_analytic(coefficients: Coefficients, problem: Problem, mesh: Mesh) -> Fit:
    model = recognise(coefficients, problem, mesh)
    sides = np.array(list(model.jumps))
    fixed, slopes = np.array(list(model.jumps.values())).reshape(-1, 2).T

    def misfit(levels: np.ndarray) -> np.ndarray:
        pairs = mesh.center + mesh.width * levels.reshape(2, -1)  # triggers, targets
        value, slope = model.waiting(pairs, pairs[0])
        jump = fixed + slopes * sides * (pairs[1] - pairs[0])
        return np.concatenate([(value[0] - value[1]) / jump - 1, (slope[1] + sides * slopes) * mesh.width / jump])

    levels, converged = np.zeros(0), True
    if model.jumps:
        with np.errstate(all="ignore"):
            start = (_rough_levels(coefficients, problem, mesh, list(model.jumps)) - mesh.center) / mesh.width
            levels = root(misfit, start, tol=ROOT_TOLERANCE).x
            converged = bool(np.abs(misfit(levels)).max() < FITS)
    triggers, targets = mesh.center + mesh.width * levels.reshape(2, -1)
    action = [(-math.inf, t) if side > 0 else (t, math.inf) for side, t in zip(sides, triggers.tolist(), strict=True)]

    def value(states: Tensor) -> Tensor:
        x, paid = states[..., 0].numpy(), np.zeros(states.shape[:-1])
        for side, trigger, target, big_k, k in zip(sides, triggers, targets, fixed, slopes, strict=True):
            acts = side * (trigger - x) > 0
            x, paid = np.where(acts, target, x), paid + acts * (big_k + k * np.abs(target - x))
        return torch.as_tensor(model.waiting(x, triggers)[0] + paid)

    return Fit(value, mesh, action, Ending(converged))


def recognise(coefficients: Coefficients, problem: Problem, mesh: Mesh) -> LinearModel:
    """Read the parameters off the functions, however they were written, or refuse."""
    x = mesh.nodes(CHECKED_STATES)
    far = 4 * float(x.abs().max())  # well past any kink

    def require(key: str, function: Function, at: Tensor, expected: Tensor | float, shape: str) -> None:
        values = function(at[:, None]).reshape(-1)
        if not ((values - expected).abs() <= SAME * (values.abs() + values.abs().median())).all():
            raise InputError(f"solver=analytic needs {key} to be {shape}. Use solver=qvi for this model.")

    def line(function: Function, near: float, distant: float) -> tuple[float, float]:
        a, b = function(x.new_tensor([[near], [distant]])).reshape(-1).tolist()
        return (b - a) / (distant - near), a - near * (b - a) / (distant - near)

    drift, sigma = (float(g(x[:1, None])) for g in (coefficients.drift, coefficients.sigma))
    require("model.drift", coefficients.drift, x, drift, "constant")
    require("model.sigma", coefficients.sigma, x, sigma, "constant")
    (h, right), (left_slope, left) = line(problem.f, far, 2 * far), line(problem.f, -far, -2 * far)
    shape = "h * max(x, 0) + p * max(-x, 0) with h and p positive, or a shift of that"
    v_shape = torch.maximum(h * x + right, left_slope * x + left) if h > 0 > left_slope else math.nan
    require("model.f", problem.f, x, v_shape, shape)
    if problem.bounds.finite:
        raise InputError("solver=analytic allows no model.lower_bound or upper_bound. Use solver=qvi.")
    if problem.l_uses_state:
        raise InputError("solver=analytic needs model.l to leave out x. Use solver=qvi for this model.")
    if not sigma:
        raise InputError("solver=analytic needs model.sigma to be positive. Use solver=qvi for this model.")

    def l(xi: Tensor) -> Tensor:
        return problem.l(xi, problem.reference)

    jumps = {}
    for side in problem.feasible.sides:
        k, fixed = line(l, side * TINY, side * far)
        sizes = side * far * torch.logspace(math.log10(SMALLEST_JUMP), 0, CHECKED_STATES, dtype=torch.float64)
        require("model.l", l, sizes, fixed + k * sizes, "K + k * abs(xi) in each direction")
        if (-left_slope if side == UP else h) > problem.r * side * k:
            jumps[side] = (fixed, side * k)
    kink = (left - right) / (h - left_slope)
    return LinearModel(drift, abs(sigma), problem.r, h, -left_slope, kink, h * kink + right, jumps)


def _rough_levels(coefficients: Coefficients, problem: Problem, mesh: Mesh, sides: list[int]) -> np.ndarray:
    """Triggers, then targets, from a coarse grid: the equations have spurious roots away from them."""
    fit, x = solve_qvi(coefficients, problem, mesh, ROUGH_NODES), mesh.nodes(ROUGH_NODES)
    assert isinstance(fit.acting, list)
    action = fit.acting or [(mesh.high, mesh.low)]
    triggers = x.new_tensor([action[0][1] if side > 0 else action[-1][0] for side in sides])
    _, jumps = GridMinimum(problem, x)(fit.value(x[:, None]), torch.zeros_like(x))
    return torch.cat([triggers, (x + jumps)[(x - triggers[:, None]).abs().argmin(1)]]).numpy()
