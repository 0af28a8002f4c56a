"""Value networks. Each is linear in its last layer, `head`, so that layer can be solved for exactly."""

import math

import torch
from torch import Tensor, nn

from impulse_rl.simulation.regions import interpolate, locate
from impulse_rl.simulation.simulators import Random


class Spline(nn.Module):
    """One layer of cubic B-splines. A unit is nonzero on four cells only, so nothing is learned at a distance."""

    knots: Tensor
    unit: Tensor

    def __init__(self, knots: Tensor, unit: float) -> None:
        super().__init__()
        self.register_buffer("knots", knots)
        self.register_buffer("unit", knots.new_tensor(unit))
        self.head = nn.Parameter(knots.new_zeros(len(knots)))

    def forward(self, x: Tensor) -> Tensor:
        index, basis = self._basis(x)
        return (self.head[index] * basis).sum(-1)

    def pooled(self, x: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum of ∂ψ/∂head over branches: (n, branches, dim) and (n, branches) give (n, F)."""
        index, basis = self._basis(x)
        total = weights.new_zeros(len(x), len(self.head))
        return total.scatter_add_(1, index.flatten(1), (basis * weights[..., None]).flatten(1))

    def cell_width(self, x: Tensor) -> Tensor:
        return interpolate((self.knots[1:] + self.knots[:-1]) / 2, self.knots.diff(), x)

    def raise_level(self, amount: Tensor) -> None:
        self.head.data += amount / self.unit

    def _basis(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The four units that are active at each x, by the Cox–de Boor recursion."""
        x = x[..., 0].clamp(self.knots[0], self.knots[-1])
        cell, _ = locate(self.knots, x)
        near = [self.knots.take((cell + k).clamp(0, len(self.knots) - 1)) - x for k in range(-2, 4)]
        basis = [self.unit.expand_as(x)]
        for degree in (1, 2, 3):
            raised = [torch.zeros_like(x)]
            for k, value in enumerate(basis):
                left, right = near[3 - degree + k], near[3 + k]
                share = value / (right - left)
                raised[-1:] = [raised[-1] + right * share, -left * share]
            basis = raised
        # The two units at each end share a weight. That makes ψ flat there, as for a process that is reflected.
        index = (cell[..., None] + torch.arange(-1, 3, device=x.device)).clamp(0, len(self.knots) - 1)
        return index, torch.stack(basis, -1)


class Mlp(nn.Module):
    """A perceptron on the scaled state, its smoothed absolute values, and a few learned weighted norms of it.

    A value function is a bowl around its minimum. Ridge units alone need many times dim of them to make one.
    The hidden layers are float32, for speed.
    """

    center: Tensor
    axes: Tensor
    unit: Tensor

    NORMS = 16

    def __init__(self, center: Tensor, axes: Tensor, unit: float, width: int, depth: int, random: Random) -> None:
        super().__init__()
        dim = len(center)
        for name, value in (("center", center), ("axes", axes), ("unit", center.new_tensor(unit))):
            self.register_buffer(name, value.clone())

        def normal(*shape: int, std: float) -> nn.Parameter:
            return nn.Parameter(std * random.normal(*shape).float())

        self.stretch = normal(dim, self.NORMS, std=0.1)
        self.shift = normal(dim, self.NORMS, std=0.05 / math.sqrt(dim))
        self.direct = normal(2 * dim, width, std=2 / dim**1.5)
        sizes = [self.NORMS] + [width] * depth
        self.weights = nn.ParameterList(normal(a, width, std=1.5 / math.sqrt(a)) for a in sizes[:-1])
        self.biases = nn.ParameterList(normal(width, std=1.0) for _ in range(depth))
        self.head = nn.Parameter(torch.zeros(width + 1, dtype=torch.float64))

    @classmethod
    def restored(cls, state: dict[str, Tensor]) -> "Mlp":
        depth = sum(name.startswith("biases") for name in state)
        network = cls(state["center"], state["axes"], 1.0, len(state["head"]) - 1, depth, Random(0))
        network.load_state_dict(state)
        return network.requires_grad_(False)

    def hidden(self, x: Tensor) -> Tensor:
        z = ((x - self.center) / self.axes).float().reshape(-1, x.shape[-1])
        square, metric = z * z, self.stretch.exp()
        distance = torch.addmm((metric * self.shift**2).sum(0) + 0.01, square, metric)
        hidden = torch.addmm(distance, z, metric * self.shift, alpha=-2).sqrt()
        direct = torch.cat([z, (square + 0.04 / z.shape[1]).sqrt()], 1) @ self.direct / math.sqrt(z.shape[1])
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = nn.functional.silu(torch.addmm(bias if layer else bias + direct, hidden, weight))
        return hidden.reshape(*x.shape[:-1], -1).double()

    def forward(self, x: Tensor) -> Tensor:
        return self.unit * (self.hidden(x) @ self.head[:-1] + self.head[-1])

    def pooled(self, x: Tensor, weights: Tensor) -> Tensor:
        """As `Spline.pooled`."""
        hidden = (self.hidden(x) * weights[..., None]).sum(1)
        return self.unit * torch.cat([hidden, weights.sum(1, keepdim=True)], 1)

    def raise_level(self, amount: Tensor) -> None:
        self.head.data[-1] += amount / self.unit


Network = Spline | Mlp


def features(network: Network, x: Tensor) -> Tensor:
    """∂ψ/∂head at states `(n, dim)`."""
    return network.pooled(x[:, None], torch.ones_like(x[:, :1]))
