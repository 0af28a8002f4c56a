"""A solution for one stock whose pending orders are part of the state. Its value is that with nothing on order."""

from torch import Tensor

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.dynamics.process import with_pipeline
from impulse_rl.problem.costs import JumpCost, on_last
from impulse_rl.scaling.scales import Range
from impulse_rl.solution.actor import ActorController
from impulse_rl.solution.controller import State
from impulse_rl.task import Task


class PipelineController(ActorController):
    state_of = staticmethod(with_pipeline)

    def __init__(self, state: State, size: NetworkSettings, l: JumpCost) -> None:
        super().__init__(state, size, on_last(l))

    @staticmethod
    def _candidates(task: Task, landings: Tensor) -> Tensor:
        return task.scales.range.states.expand(-1, landings.shape[1])

    def policy_table(self, reported: Range) -> tuple[str, dict[str, Tensor]]:
        return "policy", {"x": reported.states, "xi": self.policy.jump(self._lifted(reported.states))[:, -1:]}

    def _lifted(self, x: Tensor) -> Tensor:
        return x.expand(-1, len(self.policy.decider.actor.center))
