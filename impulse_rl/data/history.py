"""The user's data as moves in order of time, split into a part to learn from and a later part to test on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from impulse_rl.config.schema import DataSettings
from impulse_rl.errors import InputError
from impulse_rl.summary import DataReport

FEWEST_TRAINING, FEWEST_TESTING = 40, 10


@dataclass(frozen=True)
class History:
    moves: Tensor  # (n,), path after path
    states: Tensor | None  # (n,), where each move began, if the dynamics may depend on that
    first: Tensor  # (n,), whether a move is the first of its path
    dates: np.ndarray | None  # (n,), when each move ended
    split: int  # the moves before this one are for training
    dt: float
    report: DataReport
    digest: str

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


def read_history(data: DataSettings, expected_digest: str | None = None) -> History:
    from impulse_rl.data.series import read_series  # pandas is slow to import

    if data.kind is None:
        raise InputError(
            "data.kind is missing. Give flows if each row is a net change, levels if it is a balance, "
            "or paths if it is a state whose moves may depend on where it is."
        )
    reading, flows = read_series(data, expected_digest), data.kind == "flows"
    series = [s for s in reading.series if len(s) > (not flows)]
    count = sum(len(s) - (not flows) for s in series)
    testing = max(round(count * data.holdout), FEWEST_TESTING) if data.holdout else 0
    name = f"{data.path}: column {reading.report['column']!r}"
    if count - testing < FEWEST_TRAINING:
        raise InputError(
            f"{name} has too few rows: {reading.report['rows']} usable, of which data.holdout={data.holdout:g} leaves "
            f"{max(count - testing, 0)} moves to learn from. At least {FEWEST_TRAINING} are needed."
        )

    def joined(parts: Any) -> Tensor:
        return torch.from_numpy(np.concatenate(list(parts)))

    moves = joined(s.to_numpy() if flows else np.diff(s) for s in series)
    if not moves.abs().max() < 1e50:
        raise InputError(f"{name} holds a number beyond 1e50. Correct it, or change the unit.")
    training = moves[: count - testing]
    if training.std() <= 1e-9 * training.abs().max():
        what = "is constant" if flows or not training.any() else "changes by a constant amount"
        raise InputError(
            f"{name} {what} in the rows used for training, so there is nothing to learn. Check data.column."
        )
    states = joined(s.to_numpy()[:-1] for s in series) if data.kind == "paths" else None
    first = joined(np.arange(len(s) - (not flows)) == 0 for s in series)
    dates = np.asarray(series[0].index[not flows :]) if "first_date" in reading.report and len(series) == 1 else None
    return History(moves, states, first, dates, count - testing, data.dt, reading.report, reading.digest)
