"""Take a learner through its iterations with a checkpoint after each, and score its iterates out of its sight."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from torch import Tensor

from impulse_rl.runs.directory import RunDirectory
from impulse_rl.solvers.fit import relative_errors
from impulse_rl.solvers.td.algorithm import Learner, algorithm_1
from impulse_rl.solvers.td.progress import Progress
from impulse_rl.system.phases import phase

Tracker = Callable[[dict[str, float]], object]  # it gets each row of history.csv


@dataclass
class SavedTraining:
    store: RunDirectory
    references: Mapping[str, Tensor]  # exact values at the reported states
    key: str = "training"  # in the checkpoint
    on_iteration: Tracker | None = None
    scores: list[dict[str, float]] = field(default_factory=list)  # of each iterate

    def __call__(self, learner: Learner) -> None:
        progress = learner.progress
        if saved := self.store.checkpoint.get(self.key):
            learner.load_state_dict(saved["learner"])
            self.scores = saved["scores"]
        with phase("Learning", lambda: len(self.scores), progress.iterations + 1, "iterations"):
            for row in algorithm_1(learner):
                self.scores.append(self._score(progress))
                saved = {"learner": learner.state_dict(), "scores": self.scores}
                self.store.save(**self.store.checkpoint | {self.key: saved})
                if self.on_iteration:
                    self.on_iteration(row | self.scores[-1])

    def _score(self, progress: Progress) -> dict[str, float]:
        errors = relative_errors(progress.recent[-1], self.references)
        return {f"error_{name}": error for name, error in errors.items()}

    def concluded(self, history: list[dict[str, float]]) -> list[dict[str, float]]:
        """The rows of history.csv. Those of a solver that was not trained here are only now told to the tracker."""
        if self.scores:
            return [row | score for row, score in zip(history, self.scores, strict=True)]
        rows = [{"iteration": n} | row for n, row in enumerate(history or [{}])]
        if self.on_iteration:
            for row in rows:
                self.on_iteration(row.copy())
        return rows
