"""Follow the learned policy without exploring, to see where it goes and whether its value holds there."""

import copy
import math
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.fit import Fit
from impulse_rl.learner.algorithm import Learner
from impulse_rl.learner.gradient import level_decay
from impulse_rl.learner.on_policy.actor import Decider
from impulse_rl.learner.on_policy.landing import PATIENCE
from impulse_rl.learner.on_policy.paths import LANDING_NOISE, TWINS, OwnPaths
from impulse_rl.learner.on_policy.traces import TraceSteps, td_errors
from impulse_rl.learner.td_error import Equation
from impulse_rl.machine import CPU
from impulse_rl.numerics.random import Random
from impulse_rl.scaling.region import Region
from impulse_rl.scaling.tuning import Survey

SETTLING, ROUNDS = 4, 10  # of steps: those in which the paths forget the exploration, and those that count
MOST_ROUNDS, PRECISE = 40, 1.5e-3  # more are taken until the mean TD error is known to this share of the cost
RESIDUAL, STANDARD_ERRORS = 0.02, 3  # a mean TD error within this share of the cost, and this noise, is converged
RIM = 1.1  # times the longest jump that any path put off
FEWEST_ITERATIONS = 4 * PATIENCE


@dataclass(frozen=True, kw_only=True)
class ActorFit(Fit):
    decider: Decider
    rim: Tensor  # (2,): a jump is made at once if its `lengths` are greater
    threshold: float  # the advantage from which to act
    deciding: Tensor  # (n, dim), states from which the paths jumped


def lengths(wish: Tensor, width: Tensor) -> Tensor:
    """Of jumps `(n, dim)`, in widths: as a whole, and in the coordinate that goes furthest. Shape (n, 2)."""
    return torch.stack([(wish / width).norm(dim=-1), (wish / width).abs().amax(-1)], -1)


class Followed(NamedTuple):
    x: Tensor  # (n, dim), before each decision
    error: float  # the mean TD error
    noise: float  # its standard error
    step_cost: float  # about what one step costs
    decay: float  # what raising the level of W by 1 takes off the error


@torch.no_grad()
def conclude_on_policy(learner: Learner, survey: Survey, region: Region) -> ActorFit:
    assert isinstance(learner.experience, OwnPaths) and isinstance(learner.gradient, TraceSteps)
    paths, stage, history = copy.copy(learner.experience), learner.annealing.stage(0), learner.progress.history
    paths.decider = decider = copy.deepcopy(learner.gradient.mean_decider)
    seen = _follow(paths, learner.equation(decider.network, decider, stage), survey, learner.random("conclusion"))
    # So far the level has fitted paths that explore. Now it becomes that of the policy's own cost, as far as the
    # error stands out from its noise.
    sure = seen.error * max(0, 1 - (seen.noise / seen.error) ** 2) if seen.error else 0.0
    decider.network.raise_level(seen.x.new_tensor(sure / seen.decay))
    average = stage.levy.rate * float(decider.network(stage.levy.anchor)) if stage.levy else None
    is_consistent = abs(seen.error) < RESIDUAL * seen.step_cost + STANDARD_ERRORS * seen.noise

    # W was also trained on the user's own states, so the policy may wait there too.
    decider, x = decider.to_device(CPU), torch.cat([seen.x, paths.stated]).cpu()
    xi = decider.jump(x)
    advantage = decider.network(x) - decider.intervene(x, xi)
    acts = (advantage > 0) | decider.must_jump(x, xi)
    put_off = lengths(decider.actor.wish(x), survey.width).masked_fill(acts[:, None], 0)
    acts[len(seen.x) :] = False
    landing = (x + xi)[acts].mean(0) if acts.any() else survey.center
    return ActorFit(
        decider.value,
        region,
        converged=is_consistent and len(history) > FEWEST_ITERATIONS,
        history=history,
        diagnostics={"held_out_residual": abs(seen.error) / seen.step_cost},
        law=replace(stage.law, landing_mean=landing, landing_std=LANDING_NOISE * survey.width),
        average=average,
        decider=decider,
        rim=RIM * put_off.amax(0),
        threshold=_threshold(advantage[acts], paths.process.dynamics.period / paths.process.dt),
        deciding=x[acts],
    )


def _follow(paths: OwnPaths, equation: Equation, survey: Survey, random: Random) -> Followed:
    for _ in range(SETTLING):
        paths.gather(random, explore=False)
    states, errors, running = [], [], []
    for done in range(1, MOST_ROUNDS + 1):
        walks = paths.gather(random, explore=False)
        errors.append(td_errors(equation, walks)[0].mean((0, 1)))
        running.append(float(walks.f.mean()))
        step_cost = paths.process.dt * (abs(fmean(running)) + survey.money / survey.cycle)
        noise = float(torch.cat(errors).std()) / math.sqrt(done * len(errors[0]))
        if done <= ROUNDS:
            states.append(walks.after[:, 0].unflatten(0, (len(walks.waited), TWINS, -1))[:, 0].flatten(0, 1).clone())
        if done >= ROUNDS and noise < PRECISE * step_cost:
            break
    decay = float(level_decay(equation.stage, walks).mean())
    return Followed(torch.cat(states), float(torch.cat(errors).mean()), noise, step_cost, decay)


def _threshold(advantage: Tensor, period: float) -> float:
    """A path that decides once a step acts past the edge, and on average at the best place.

    In use the policy is asked once a `period`, which is given in steps, and so should wait until it gets there.
    Half of the way is safer, because the advantage flattens out.
    """
    past = advantage[advantage > 0]
    return (1 - math.sqrt(period)) * float(past.median()) / 2 if len(past) else 0.0
