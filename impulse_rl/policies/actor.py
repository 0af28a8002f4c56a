"""A network for W, the value just after a decision, and an actor for the jump. So ψ = min(W, MW)."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.networks.actor import SIGHT, Actor
from impulse_rl.networks.hinges import Hinges
from impulse_rl.numerics.random import Random
from impulse_rl.policies.base import State, ValuePolicy
from impulse_rl.problem.coordinates import JumpCost
from impulse_rl.problem.feasible import FeasibleSet
from impulse_rl.reports.summary import NO_LEVELS, PolicyReport

REGION = 3.0  # widths. W is not trained further out, so there a jump that leads back is always made
BLOCK = 2**16  # numbers of the states that are decided at a time, so that they stay in cache
PLAIN_FIELDS = ("law", "rim", "threshold", "lowest", "report")


class Decision(NamedTuple):
    xi: Tensor  # the best jump, be it worth making or not
    advantage: Tensor  # what it gains over waiting. Infinite where there is no choice
    value: Tensor  # ψ

    @property
    def acts(self) -> Tensor:
        return self.advantage > 0


@dataclass(frozen=True)
class ActorPolicy(ValuePolicy):
    """MW(x) is taken at the actor's jump alone: with λ₂ as small as `auto` makes it, μ* is all in one place."""

    kind = "actor"

    network: Hinges
    actor: Actor
    l: JumpCost
    law: State | None
    # These are set when learning has ended.
    rim: Tensor | None = None  # (2,): a jump whose `lengths` are greater than any that was ever put off is made at once
    threshold: float = 0.0  # the advantage from which to act
    lowest: float = 0.0  # with model.r=0, the value that counts as 0
    report: PolicyReport = field(default_factory=lambda: PolicyReport(**NO_LEVELS, shape="region"))

    def propose(self, x: Tensor) -> Tensor:
        return self.actor.feasible.nearest(x, self.actor.wish(x))

    def decide(self, x: Tensor) -> Decision:
        """The choice between waiting and jumping, in learning and in use."""
        actor, network = self.actor, self.network
        xi = actor.feasible.nearest(x, wish := actor.wish(x))
        cost, waiting, landed = self.l(xi, x), network(x), network(x + xi)
        # A coordinate that is far out and stays there would only blur the difference.
        seen = x.where(xi != 0, x.clamp(actor.center - SIGHT * actor.width, actor.center + SIGHT * actor.width))
        gain = waiting - landed
        if (blurred := (seen != x).any(-1)).any():
            gain[blurred] = network(seen[blurred]) - network((seen + xi)[blurred])
        forced = ((actor.center - x) * xi.sign() / actor.width).amax(-1) >= REGION
        if self.rim is not None:
            forced |= (lengths(wish, actor.width) > self.rim.to(x)).any(-1)
        advantage = (gain - cost - self.threshold).masked_fill(forced, math.inf).masked_fill(~xi.any(-1), -math.inf)
        return Decision(xi, advantage, torch.where(advantage > 0, landed + cost, waiting))

    def decide_in_blocks(self, x: Tensor) -> Decision:
        decisions = map(self.decide, x.split(max(1, BLOCK // x.shape[1])))
        return Decision(*map(torch.cat, zip(*decisions, strict=True)))

    def act(self, x: Tensor) -> Tensor:
        decision = self.decide_in_blocks(x)
        return decision.xi.where(decision.acts[:, None], 0)

    def value(self, x: Tensor) -> Tensor:
        return self.decide(x).value - self.lowest

    def advantage(self, x: Tensor) -> Tensor:
        return self.decide(x).advantage

    def describe(self) -> PolicyReport:
        return self.report.copy()

    @property
    def networks(self) -> nn.Module:
        return nn.ModuleDict({"network": self.network, "actor": self.actor})

    def to(self, device: torch.device) -> Self:
        """A copy, which later training does not change."""
        copied = replace(self, network=copy.deepcopy(self.network), actor=copy.deepcopy(self.actor))
        copied.networks.requires_grad_(False).to(device)
        return copied

    def state(self) -> State:
        return {
            "size": self.network.size.model_dump(),
            "networks": dict(self.networks.state_dict()),
            "feasible": self.actor.feasible.state,
            **{name: getattr(self, name) for name in PLAIN_FIELDS},
        }

    @classmethod
    def load(cls, state: State, l: JumpCost) -> Self:
        center, width = state["networks"]["actor.center"], state["networks"]["actor.width"]
        network = Hinges(NetworkSettings(**state["size"]), center, width, center, 1.0, Random(0))
        actor = Actor(center, width, FeasibleSet.load(state["feasible"]), Random(0))
        policy = cls(network, actor, l, **{name: state[name] for name in PLAIN_FIELDS})
        policy.networks.requires_grad_(False).load_state_dict(state["networks"])
        return policy


def lengths(wish: Tensor, width: Tensor) -> Tensor:
    """Of jumps `(n, size)`, in widths: as a whole, and in the coordinate that goes furthest. Shape (n, 2)."""
    return torch.stack([(wish / width).norm(dim=-1), (wish / width).abs().amax(-1)], -1)
