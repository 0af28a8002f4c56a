"""Follow the learned policy without exploring, to see where it goes and whether its value holds there."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from impulse_rl.fit import Fit
from impulse_rl.learner.algorithm import Learner
from impulse_rl.learner.gradient import level_decay
from impulse_rl.learner.on_policy.actor import Decider
from impulse_rl.learner.on_policy.landing import PATIENCE
from impulse_rl.learner.on_policy.paths import LANDING_NOISE, TWINS, OwnPaths
from impulse_rl.learner.on_policy.traces import TraceSteps, td_errors
from impulse_rl.learner.td_error import LogisticEquation
from impulse_rl.machine import CPU
from impulse_rl.scaling.region import Region
from impulse_rl.scaling.tuning import Survey

SETTLING, ROUNDS = 3, 9  # of steps: those in which the paths forget the exploration, and those that count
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


@torch.no_grad()
def conclude_on_policy(learner: Learner, survey: Survey, region: Region) -> ActorFit:
    assert isinstance(learner.experience, OwnPaths) and isinstance(learner.gradient, TraceSteps)
    paths, stage, random = copy.copy(learner.experience), learner.annealing.stage(0), learner.random("conclusion")
    paths.decider = decider = learner.gradient.mean_decider
    equation, dt = LogisticEquation(decider.network, decider, stage), paths.process.dt
    record = []
    for _ in range(SETTLING + ROUNDS):
        walks = paths.gather(random, explore=False)
        x = walks.after[:, 0].unflatten(0, (len(walks.waited), TWINS, -1))[:, 0].flatten(0, 1)
        record.append((x, td_errors(equation, walks)[0][:, 0].mean(0, keepdim=True), walks.f))
    x, errors, f = (torch.cat(part[SETTLING:]) for part in zip(*record, strict=True))
    advantage = decider.advantage(x, decider.network(x))
    waiting, acts = x[advantage <= 0], advantage > 0

    cost = dt * (float(f.mean().abs()) + survey.money / survey.cycle)  # of a step
    residual, noise = float(errors.mean().abs()) / cost, float(errors.std()) / math.sqrt(errors.numel()) / cost
    history = learner.progress.history
    # So far the level fitted paths that explore. Now it becomes that of the policy's own cost.
    decider.network.raise_level(errors.mean() / level_decay(stage, walks).mean())
    rim = RIM * torch.cat([lengths(decider.actor.wish(waiting), decider.actor.width), x.new_zeros(1, 2)]).amax(0)
    # A path that decides only every dt acts past the edge, on average at the best place. In use the policy is asked
    # more often, so it should act there. Half of the way is safer, as the advantage flattens out.
    delayed = 1 - math.sqrt(paths.process.dynamics.period / dt)
    threshold = delayed * float(advantage[acts].median()) / 2 if acts.any() else 0.0
    average = stage.levy.rate * float(decider.network(stage.levy.anchor)) if stage.levy else None
    deciding, decider = x[acts].cpu(), copy.deepcopy(decider).to_device(CPU)
    landings = (deciding + decider.jump(deciding)) if len(deciding) else survey.center[None]
    return ActorFit(
        decider.value,
        region,
        converged=len(history) > FEWEST_ITERATIONS and residual < RESIDUAL + STANDARD_ERRORS * noise,
        history=history,
        diagnostics={"held_out_residual": residual},
        law=replace(stage.law, landing_mean=landings.mean(0), landing_std=LANDING_NOISE * survey.width),
        average=average,
        decider=decider,
        rim=rim.cpu(),
        threshold=threshold,
        deciding=deciding,
    )
