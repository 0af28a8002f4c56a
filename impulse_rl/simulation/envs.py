"""A problem as a Gymnasium environment, for other learners. Its step is the problem's own."""

import math
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.numerics.random import Random
from impulse_rl.policies.base import widened
from impulse_rl.problem.problem import Problem
from impulse_rl.scales.scales import FIRST_RANGE, Scales
from impulse_rl.simulation.moves import EvenMoves, usual_step
from impulse_rl.simulation.paths import Paths
from impulse_rl.system.machine import usual_modes

Info = dict[str, Any]

REACH = 3  # of the action space, in half-widths of the range: a move may overshoot it before the jump across


class ImpulseVectorEnv(VectorEnv):
    """A step lasts `dt`, and `gamma` is the discount over it. An episode that has ended restarts in its next step.

    The observation is x, then what is pending as `Solution.act` takes it, then the time if there is a clock. The
    action is a jump, and the nearest that is feasible is made. The reward is minus the step's cost.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, count: int, problem: Problem, scales: Scales, dt: float | None) -> None:
        self._problem, self._range = problem.simulated, scales.range
        self._moves = EvenMoves(self._problem, scales, dt or usual_step(problem, scales))
        self.num_envs, self.dt = count, self._moves.dt
        self.gamma = 1.0 if problem.gain_rate else math.exp(-problem.r * self.dt)
        self.single_observation_space = _observation_space(self._problem)
        self.single_action_space = _action_space(self._problem, scales)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)
        self.has_ended = torch.ones(count, dtype=torch.bool)
        self._x: Tensor | None = None

    @usual_modes()
    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        self._random = Random(int(self.np_random.integers(np.iinfo(np.int64).max)), "episodes")
        self._x, self.has_ended = self._starts(), torch.zeros_like(self.has_ended)
        self._is_new = ~self.has_ended
        return self._observed(self._x), {}

    @usual_modes()
    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        if self._x is None:
            raise gymnasium.error.ResetNeeded("Call reset before the first step.")
        problem, goes_on = self._problem, ~self.has_ended
        asked = widened(self._checked(actions), self._x)
        xi = problem.state_feasible.nearest(self._x, asked)
        xi = xi.where(((xi - asked).norm(dim=1) < asked.norm(dim=1))[:, None], 0)  # waiting may be nearer still
        step = next(Paths(problem, self._x).follow(lambda x, time: xi, self._moves, self._random))
        cost = step.jump_cost + step.running_cost
        if problem.overhead and not problem.gain_rate and self._is_new.any():
            cost = cost + problem.overhead(problem.coordinates.own(self._x)) * self._is_new
        self._x = step.after if goes_on.all() else step.after.where(goes_on[:, None], self._starts())
        self._is_new, self.has_ended = self.has_ended, goes_on & (step.alive == 0)
        rewards, ended = (-cost).where(goes_on, 0).numpy(), self.has_ended.numpy().copy()
        info = {"jump": (problem.coordinates.position(xi) * goes_on[:, None]).numpy(), "_jump": goes_on.numpy()}
        return self._observed(self._x), rewards, ended, np.zeros_like(ended), info

    def single(self) -> "ImpulseEnv":
        assert self.num_envs == 1
        return ImpulseEnv(self)

    def _starts(self) -> Tensor:
        x = self._range.starts(self._problem.start, self._random.uniform(self.num_envs), self._random)
        return self._problem.coordinates.state(x)

    def _checked(self, actions: Any) -> Tensor:
        """One number for each episode will do in one dimension."""
        xi, shape = torch.tensor(np.array(actions, dtype=float)), (self.num_envs, self._problem.dim)
        if xi.numel() != math.prod(shape) or (shape[1] > 1 and xi.shape[-1] != shape[1]):
            raise InputError(f"The action has shape {tuple(xi.shape)}. Give {shape[1]} number(s) for each episode.")
        if not xi.isfinite().all():
            raise InputError("The action is not finite. Give the jump to make, or 0 to wait.")
        return xi.reshape(shape)

    def _observed(self, x: Tensor) -> np.ndarray:
        coordinates, clock = self._problem.coordinates, self._problem.clock
        parts = [coordinates.own(x), coordinates.pending(x).flatten(1)]
        if clock and (t := coordinates.time(x)) is not None:  # at a horizon, the problem's clock is back at 0
            parts.append(t.masked_fill(self.has_ended[:, None] & (t == 0), 0 if clock.is_cycle else clock.length))
        return torch.cat(parts, 1).numpy()


class ImpulseEnv(gymnasium.Env):
    """The one episode of a batch."""

    def __init__(self, batch: ImpulseVectorEnv) -> None:
        self._batch, self.dt, self.gamma, self.np_random = batch, batch.dt, batch.gamma, batch.np_random
        self.observation_space, self.action_space = batch.single_observation_space, batch.single_action_space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        self._batch.np_random = self.np_random
        return self._batch.reset()[0][0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, Info]:
        if self._batch.has_ended:
            raise gymnasium.error.ResetNeeded("No episode is under way. Call reset first.")
        (observation,), (reward,), (has_ended,), _, info = self._batch.step(action)
        return observation, float(reward), bool(has_ended), False, {"jump": info["jump"][0]}


def _observation_space(problem: Problem) -> Box:
    feasible, periods = problem.feasible, max(problem.coordinates.lead_periods - 1, 0)
    pending = feasible.lower.new_full([problem.dim * periods], math.inf)
    time = pending.new_tensor([problem.clock.length] if problem.clock else [])
    return _box(torch.cat([feasible.lower, -pending, 0 * time]), torch.cat([feasible.upper, pending, time]))


def _action_space(problem: Problem, scales: Scales) -> Box:
    """Learners need its ends to be finite, but longer jumps are made too."""
    feasible = problem.feasible
    across = REACH * torch.stack([scales.range.half_width, FIRST_RANGE * scales.width, feasible.lots]).amax(0)
    longest = across.minimum(feasible.upper - feasible.lower)
    return _box(0 - feasible.fall.minimum(longest), feasible.rise.minimum(longest))


def _box(low: Tensor, high: Tensor) -> Box:
    return Box(low.numpy(), high.numpy(), dtype=np.float64)
