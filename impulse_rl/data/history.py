"""The user's data as moves in order of time, with a later part that is set aside for the backtest."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from impulse_rl.reports.summary import DataReport


@dataclass(frozen=True)
class History:
    # Path after path: first all the earlier moves, then all those of the backtest
    moves: Tensor  # (n,), or (n, dim) for a joint problem
    states: Tensor | None  # (n,), where each move began, if the dynamics may depend on that
    first: Tensor  # (n,), whether a move is the first of its path
    dates: np.ndarray | None  # (n,), when each move ended
    split: int  # the backtest begins with this move
    dt: float
    report: DataReport
    digest: str
    levels: Tensor | None = None  # (n,), where each move ended, if the file says

    def earlier(self) -> "History | None":
        """The rows that the backtest's policies are made from, if there is a backtest."""
        if self.split == len(self.moves):
            return None
        parts = {name: part[: self.split] for name, part in vars(self).items() if isinstance(part, Tensor | np.ndarray)}
        return replace(self, **parts)  # type: ignore[arg-type]


def standardised_total(moves: Tensor) -> Tensor:
    """One number for each row of `(n, dim)` moves, in which every series counts alike."""
    return (moves / moves.std(0)).nan_to_num(0, 0, 0).sum(1)
