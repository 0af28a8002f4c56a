"""Exact values in any dimension, for a problem that looks the same in every direction from the origin.

The radius is then a diffusion of its own, with drift (dim - 1) σ² / (2ρ), and the one-dimensional solvers apply.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from impulse_rl.problem.formula import Function
from impulse_rl.problem.model import Coefficients, Costs
from impulse_rl.simulation.regions import Mesh, interpolate
from impulse_rl.simulation.scales import Scales
from impulse_rl.solvers.fit import Fit, Randomization
from impulse_rl.solvers.grid import Chain, discretize
from impulse_rl.solvers.hjb import Operator, solve_extrapolated
from impulse_rl.solvers.intervention import soft_minimum, trapezoid_weights
from impulse_rl.solvers.qvi import solve_qvi

ANGLES = 96


def is_radial(coefficients: Coefficients, costs: Costs, scales: Scales) -> bool:
    x = scales.report_states(costs)
    x = torch.cat([x, 4 * x])
    on_axis = x.norm(dim=1, keepdim=True) * torch.eye(costs.dim)[0]
    sigma = coefficients.sigma(x)
    same = [
        (costs.f(x), costs.f(on_axis)),
        (costs.l(x), costs.l(on_axis)),
        (sigma, sigma[0, 0].expand_as(sigma)),
    ]
    plain = coefficients.mixing is None and not coefficients.drift(x).any()
    return plain and all(torch.allclose(a, b, rtol=1e-9, atol=0) for a, b in same)


def solve_radial(coefficients: Coefficients, costs: Costs, scales: Scales, law: Randomization | None) -> Fit:
    """The classical value, or the randomized one for a landing law N(0, s²I)."""
    dim, axis = costs.dim, torch.eye(costs.dim, dtype=torch.float64)[0]
    sigma, width = float(coefficients.sigma(axis)[0]), float(scales.width.mean())
    half = float(scales.x_range.abs().max())
    far = half + 3 * width + sigma * (10 + 3 * math.sqrt(dim)) / math.sqrt(costs.r)
    mesh = Mesh(0.0, far, 0.0, width, ((0.0, width, 0.3), (0.0, half, 0.3)))
    line = Costs(lambda radius: costs.f(radius * axis), _along(costs.l, axis, 2 * far), costs.r)
    process = Coefficients(
        lambda radius: (dim - 1) * sigma**2 / (2 * radius.clamp(min=1e-9 * width)),
        lambda radius: torch.full_like(radius, sigma),
    )

    def on_grid(count: int) -> tuple[Chain, Operator]:
        assert law is not None
        radius = mesh.nodes(count)
        return _shells(discretize(process, line, radius), sigma, dim, line), _operator(line.l, radius, dim, law)

    fit = (
        solve_qvi(process, line, mesh, 4097)
        if law is None
        else solve_extrapolated(on_grid, mesh, law, 401, scales.cost)
    )
    return replace(fit, value=lambda x: fit.value(x.norm(dim=-1, keepdim=True)))


def _along(l: Function, axis: Tensor, longest: float) -> Function:
    """l as a function of the jump's length, tabulated so that its price does not grow with the dimension."""
    lengths = longest * torch.linspace(1e-6, 1, 4097, dtype=torch.float64) ** 2
    table = l(lengths[:, None] * axis)
    return lambda xi: interpolate(lengths, table, xi[..., 0].abs())


def _shells(chain: Chain, sigma: float, dim: int, line: Costs) -> Chain:
    """Rates from the flux between spherical shells, which stays second order at the origin."""
    x = chain.nodes
    faces = torch.cat([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    ratio = faces[:-1] / faces[1:]
    flux = sigma**2 / 2 * dim / (faces[1:] * (1 - ratio**dim))
    zero = x.new_zeros(1)
    up, down = (
        torch.cat([flux[:-1] / x.diff(), zero]),
        torch.cat([zero, (flux * ratio ** (dim - 1))[1:] / x.diff()]),
    )
    centroid = faces[1:] * dim / (dim + 1) * (1 - ratio ** (dim + 1)) / (1 - ratio**dim)
    return replace(chain, up=up, down=down, f=line.f(centroid[:, None]), lead=torch.zeros_like(x))


def _operator(l: Function, radius: Tensor, dim: int, law: Randomization) -> Operator:
    """M on radii: first a soft minimum of l over the angle between x and the landing point."""
    angle = (torch.arange(ANGLES, dtype=torch.float64) + 0.5) * math.pi / ANGLES
    log_angle = ((dim - 2) * angle.sin().log()).log_softmax(0)
    costs = torch.stack(
        [
            soft_minimum(
                l(((r - radius[:, None]) ** 2 + 4 * r * radius[:, None] * (angle / 2).sin() ** 2).sqrt()[..., None]),
                log_angle,
                law.lambda2,
            )[0]
            for r in radius
        ]
    )
    scaled = (radius / law.landing_std[0]).clamp(min=1e-300)
    log_chi = (dim - 1) * scaled.log() - scaled**2 / 2 - (dim / 2 - 1) * math.log(2) - math.lgamma(dim / 2)
    log_weights = log_chi + (trapezoid_weights(radius) / law.landing_std[0]).log()
    return lambda values, now: soft_minimum(costs + values, log_weights, now.lambda2)
