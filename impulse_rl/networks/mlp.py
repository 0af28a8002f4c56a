"""The network of the paper's protocol, and of a given λ in several dimensions."""

import math

import torch
from torch import Tensor, nn

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.networks.base import Domain, Network
from impulse_rl.numerics.random import Random

NORMS = 16
NORM_TIP, ABS_TIP = 0.1, 0.2  # in widths: the tips of the norms and of the absolute values are rounded off this far

# Standard deviations at the start. The norms are nearly round and centred, and the units bend all over the range.
STRETCH, SHIFT, DIRECT, WEIGHT, BIAS = 0.1, 0.05, 2.0, 1.5, 1.0


class Mlp(Network):
    """A perceptron on the scaled state, its smoothed absolute values, and a few learned weighted norms of it.

    A value function is a bowl around its minimum. Ridge units alone need many times dim of them to make one.
    The hidden layers are float32, for speed.
    """

    center: Tensor
    axes: Tensor

    def __init__(self, size: NetworkSettings, domain: Domain, random: Random) -> None:
        super().__init__(size, domain, random)
        self.register_buffer("center", domain.center.clone())
        self.register_buffer("axes", domain.width.clone())

        def normal(*shape: int, std: float) -> nn.Parameter:
            return nn.Parameter(std * random.normal(*shape).float())

        dim, fan_ins = len(domain.center), [NORMS] + [size.width] * (size.depth - 1)
        self.stretch = normal(dim, NORMS, std=STRETCH)
        self.shift = normal(dim, NORMS, std=SHIFT / math.sqrt(dim))
        self.direct = normal(2 * dim, size.width, std=DIRECT / math.sqrt(dim**3))
        self.weights = nn.ParameterList(normal(n, size.width, std=WEIGHT / math.sqrt(n)) for n in fan_ins)
        self.biases = nn.ParameterList(normal(size.width, std=BIAS) for _ in fan_ins)
        self.head = nn.Parameter(torch.zeros(size.width + 1, dtype=torch.float64))

    def features(self, x: Tensor) -> Tensor:
        return self.unit * nn.functional.pad(self._hidden(x), (0, 1), value=1)

    def forward(self, x: Tensor) -> Tensor:
        return self.unit * (self._hidden(x) @ self.head[:-1] + self.head[-1])  # without a copy of the features

    def _hidden(self, x: Tensor) -> Tensor:
        dim = x.shape[-1]
        z = ((x - self.center) / self.axes).float().reshape(-1, dim)
        square, metric = z * z, self.stretch.exp()
        # Σ metric · (z - shift)², multiplied out into matrix products
        distance = torch.addmm((metric * self.shift**2).sum(0) + NORM_TIP**2, square, metric)
        hidden = torch.addmm(distance, z, metric * self.shift, alpha=-2).sqrt()
        direct = torch.cat([z, (square + ABS_TIP**2 / dim).sqrt()], 1) @ self.direct / math.sqrt(dim)
        first_bias, *later_biases = self.biases
        for weight, bias in zip(self.weights, [first_bias + direct, *later_biases], strict=True):
            hidden = nn.functional.silu(torch.addmm(bias, hidden, weight))
        return hidden.reshape(*x.shape[:-1], -1).double()
