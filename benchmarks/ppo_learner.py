"""Stable-Baselines3's PPO on one of our environments, with the help that a careful user would give it."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import impulse_rl
from impulse_rl.simulation.envs import REACH, ImpulseVectorEnv

EPISODES, ROLLOUT, BATCH, EPOCHS = 256, 32, 512, 5  # many episodes at once, so that simulating costs it little


@dataclass(frozen=True)
class Setting:
    """What the search varies."""

    rate: float
    gamma: float  # it stands in for the average cost; a discounted problem has its own
    log_std: float
    gate: float  # its first mean, in standard deviations. A policy that starts by acting often may learn never to act
    steps: int  # after which all episodes start again, since none of these problems ends


SEARCH = (
    Setting(rate=3e-4, gamma=0.99, log_std=0, gate=0, steps=64),  # the library's own
    Setting(rate=3e-3, gamma=0.99, log_std=-1, gate=0, steps=16),
    Setting(rate=3e-3, gamma=0.99, log_std=-2, gate=0, steps=32),
    Setting(rate=3e-3, gamma=0.99, log_std=-1, gate=-1.5, steps=64),
    Setting(rate=3e-3, gamma=0.95, log_std=-1, gate=-0.5, steps=32),
    Setting(rate=1e-3, gamma=0.95, log_std=-2, gate=-0.5, steps=64),
)


class Gated(VecEnv):
    """An action is a gate, which waits unless it is positive, and the jump with each entry scaled to [-1, 1]."""

    def __init__(self, env: ImpulseVectorEnv, length: int) -> None:
        self.env, self.length, self.steps, jumps = env, length, 0, env.single_action_space
        assert isinstance(jumps, Box)
        self.low, self.high = jumps.low / REACH, jumps.high / REACH  # long enough for the best policies
        super().__init__(env.num_envs, env.single_observation_space, Box(-1, 1, (1 + len(self.low),)))

    def jumps(self, actions: np.ndarray) -> np.ndarray:
        return (actions[:, :1] > 0) * (self.low + (self.high - self.low) * (actions[:, 1:] + 1) / 2)

    def reset(self) -> np.ndarray:
        return self.env.reset()[0]

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        seen, rewards, *_ = self.env.step(self.jumps(self.actions))
        self.steps += 1
        if self.steps % self.length:
            return seen, rewards, np.zeros(self.num_envs, bool), [{}] * self.num_envs
        cut = [{"terminal_observation": last, "TimeLimit.truncated": True} for last in seen]
        return self.reset(), rewards, np.ones(self.num_envs, bool), cut

    def get_attr(self, *arguments: Any, **keywords: Any) -> Any:
        """There are no separate environments to ask or to close, but the base class wants these."""
        return [None] * self.num_envs

    close = set_attr = env_method = env_is_wrapped = get_attr


def learn(
    overrides: Sequence[str], dt: float | None, setting: Setting, seed: int, checkpoints: np.ndarray
) -> Iterator[tuple[float, Callable[..., np.ndarray]]]:
    """At each checkpoint, the CPU seconds spent on learning so far, and the policy without its noise."""
    gated = Gated(impulse_rl.make_vector_env(EPISODES, *overrides, dt=dt, seed=seed), setting.steps)
    gamma, spent = gated.env.gamma if gated.env.gamma < 1 else setting.gamma, 0.0
    scaled = VecNormalize(gated, gamma=gamma)
    learner = PPO(
        "MlpPolicy",
        scaled,
        learning_rate=lambda _: setting.rate * (1 - spent / checkpoints[-1]),
        n_steps=ROLLOUT,
        batch_size=BATCH,
        n_epochs=EPOCHS,
        gamma=gamma,
        policy_kwargs={"log_std_init": setting.log_std},
        seed=seed,
        device="cpu",
    )
    with torch.no_grad():
        learner.policy.get_parameter("action_net.bias")[0] = setting.gate * math.exp(setting.log_std)

    def act(*parts: np.ndarray) -> np.ndarray:
        seen: Any = scaled.normalize_obs(np.column_stack(parts))
        jumps = gated.jumps(learner.predict(seen, deterministic=True)[0])
        return jumps.reshape(parts[0].shape)

    for checkpoint in checkpoints:
        while spent < checkpoint:
            started = time.process_time()
            learner.learn(EPISODES * ROLLOUT, reset_num_timesteps=False)
            spent += time.process_time() - started
        yield spent, act
