"""Steps of the uncontrolled state, which is all that a learner sees of the dynamics."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Transitions:
    x: Tensor  # (n, dim)
    f: Tensor  # (n,), the cost per unit of time during the step, with what the bounds charge
    dt: Tensor  # (n,)
    after: Tensor  # (n, branches, dim), where x went
    weights: Tensor  # (n, branches), summing to the chance that the problem goes on
    # In continuous time with a bound: the chance of each branch that met it, and what the bound charged
    met: Tensor | None = None  # (n, 2, branches)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> "Transitions":
        met = None if self.met is None else self.met[rows]
        return Transitions(self.x[rows], self.f[rows], self.dt[rows], self.after[rows], self.weights[rows], met)

    @property
    def branches(self) -> int:
        return self.weights.shape[1]

    def mean(self, values: Tensor) -> Tensor:
        """Over the branches. Those in which the problem has ended count as 0."""
        return (values * self.weights).sum(1)

    def rescued(self, value_after: Tensor, intervene: Tensor) -> tuple["Transitions", Tensor]:
        """In continuous time, a jump can be made just as the state meets a bound, and so spare what that charges.

        Return the steps without those charges where such a jump pays, and the branches in which it does.
        """
        if self.met is None:
            return self, torch.zeros_like(value_after, dtype=torch.bool)
        chance, charge = self.met.unbind(1)
        pays = (chance > 0) & (intervene < charge + value_after.where(self.weights > 0, 0))
        spared = (chance * charge).where(pays, 0).sum(1) / self.dt
        return replace(self, f=self.f - spared, weights=chance.where(pays, self.weights)), pays

    def fill(self, other: "Transitions") -> None:
        """Copy those in. Any branches that they lack go nowhere, and have no weight."""
        self.x[:], self.f[:], self.dt[:], count = other.x, other.f, other.dt, other.branches
        self.after[:, :count], self.after[:, count:] = other.after, other.x[:, None]
        self.weights[:, :count] = other.weights
        if self.met is not None and other.met is not None:
            self.met[..., :count] = other.met

    def blocks(self, rows: int) -> Iterator["Transitions"]:
        return (self[start : start + rows] for start in range(0, len(self), rows))
