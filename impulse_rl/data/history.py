"""The user's data as moves in order of time, split into a part to learn from and a later part to test on."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from impulse_rl.summary import DataReport


@dataclass(frozen=True)
class History:
    # Path after path: first all those to learn from, then all those to test on
    moves: Tensor  # (n,), or (n, dim) for a joint problem
    states: Tensor | None  # (n,), where each move began, if the dynamics may depend on that
    first: Tensor  # (n,), whether a move is the first of its path
    dates: np.ndarray | None  # (n,), when each move ended
    split: int  # the moves before this one are for training
    dt: float
    report: DataReport
    digest: str
    levels: Tensor | None = None  # (n,), where each move ended, if the file says

    @property
    def training_moves(self) -> Tensor:
        return self.moves[: self.split]

    @property
    def training_states(self) -> Tensor | None:
        return None if self.states is None else self.states[: self.split]

    def drift_and_sigma(self) -> tuple[float, float]:
        """Of the Brownian motion that fits the training moves best."""
        moves = self.training_moves
        return float(moves.mean() / self.dt), float((moves.var(correction=0) / self.dt).sqrt())


def standardised_total(moves: Tensor) -> Tensor:
    """One number for each row of `(n, dim)` moves, in which every series counts alike."""
    return (moves / moves.std(0)).nan_to_num(0, 0, 0).sum(1)
