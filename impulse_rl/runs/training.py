"""Take a learner through its iterations with a checkpoint after each, and score its iterates out of its sight."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from impulse_rl.runs.directory import RunDirectory
from impulse_rl.solvers.fit import relative_errors
from impulse_rl.solvers.td.algorithm import Learner, algorithm_1
from impulse_rl.solvers.td.progress import Progress
from impulse_rl.system.phases import phase


@dataclass
class SavedTraining:
    store: RunDirectory
    references: Mapping[str, Tensor]  # exact values at the reported states
    key: str = "training"  # in the checkpoint
    scores: list[dict[str, float]] = field(default_factory=list)  # of each iterate

    def __call__(self, learner: Learner) -> None:
        progress = learner.progress
        if saved := self.store.checkpoint.get(self.key):
            learner.load_state_dict(saved["learner"])
            self.scores = saved["scores"]
        with phase("Learning", lambda: len(self.scores), progress.iterations + 1, "iterations"):
            for _ in algorithm_1(learner):
                self.scores.append(self._score(progress))
                saved = {"learner": learner.state_dict(), "scores": self.scores}
                self.store.save(**self.store.checkpoint | {self.key: saved})

    def _score(self, progress: Progress) -> dict[str, float]:
        errors = relative_errors(progress.recent[-1], self.references)
        return {f"error_{name}": error for name, error in errors.items()}

    def scored(self, history: list[dict[str, float]]) -> list[dict[str, float]]:
        """A solver's history, with the scores if it was a learner's."""
        return [row | score for row, score in zip(history, self.scores, strict=True)] if self.scores else history
