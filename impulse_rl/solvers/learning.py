"""Assemble and run the learner. Nothing here is given the model's coefficients: only a simulator and costs."""

from collections.abc import Callable

import torch

from impulse_rl.config.schema import Settings
from impulse_rl.problem.model import Costs
from impulse_rl.simulation.extent import build_ball, build_mesh
from impulse_rl.simulation.regions import Mesh, Region
from impulse_rl.simulation.scales import Scales
from impulse_rl.simulation.simulators import Random, Simulator
from impulse_rl.simulation.transitions import simulate
from impulse_rl.solvers.fit import Fit, Randomization
from impulse_rl.solvers.landing import ImportanceRule, LandingRule, MonteCarloRule, QuadratureRule
from impulse_rl.solvers.networks import Mlp, Network, Spline
from impulse_rl.solvers.td import Learner, Units


def choose_randomization(settings: Settings, scales: Scales) -> Randomization:
    """A given λ₁ keeps the paper's unit of intensity, one per unit of time; `auto` takes the problem's own."""
    classical = settings.lambda1 == "auto"
    # Shares of the fixed cost. A perceptron is less exact than a spline, and needs a softer decision. Landing
    # points that all states share need a μ* that widens with the dimension.
    sharp = settings.network.name == "spline" or settings.solver.name == "hjb"
    shares = (2e-4, 1e-4) if sharp else (0.01, min(0.005 * settings.model.dim, 0.1))
    one = shares[0] * scales.cost if settings.lambda1 == "auto" else settings.lambda1
    two = shares[1] * scales.cost if settings.lambda2 == "auto" else settings.lambda2
    low, high = scales.x_range
    mean, std = (scales.center, scales.width) if classical else ((low + high) / 2, (high - low) / 6)
    if settings.landing_mean != "auto":
        mean = torch.full_like(mean, settings.landing_mean)
    if settings.landing_std != "auto":
        std = torch.full_like(std, settings.landing_std)
    return Randomization(one, two, scales.rate if classical else 1.0, mean, std, classical)


def learn(
    settings: Settings,
    simulator: Simulator,
    costs: Costs,
    scales: Scales,
    device: torch.device,
    train: Callable[[Learner], None] | None = None,
) -> Fit:
    """`train` may take the learner through its iterations, to watch and save it. `settings` has no auto sizes."""
    region = (build_mesh if settings.network.name == "spline" else build_ball)(scales, simulator, costs)
    learner = build_learner(settings, simulator, costs, scales, region, device)
    if train is not None:
        train(learner)
    while not learner.finished:
        learner.advance()
    branches = max(int(settings.paths.branches), 32)
    paths = settings.paths.model_copy(update={"count": 512, "steps": 1, "branches": branches, "starts": "uniform"})
    fresh = simulate(simulator, costs, scales, region, paths, Random(settings.seed, "held out", device=device))
    return learner.conclude(region, fresh)


def build_learner(
    settings: Settings,
    simulator: Simulator,
    costs: Costs,
    scales: Scales,
    region: Region,
    device: torch.device,
) -> Learner:
    network: Network
    if isinstance(region, Mesh):
        network = Spline(region.nodes(settings.network.knots), scales.cost)
    else:
        size, random = settings.network, Random(settings.seed, "network")
        network = Mlp(scales.center, scales.width, scales.cost, size.width, size.depth, random)
    transitions = simulate(
        simulator, costs, scales, region, settings.paths, Random(settings.seed, "paths", device=device)
    )
    rule = _landing_rule(settings, region, costs, scales, device)
    units = Units(costs.r, scales.rate, scales.cost, scales.report_states(costs).to(device))
    law = choose_randomization(settings, scales)
    return Learner(
        transitions,
        network.to(device),
        rule.to(device),
        law,
        units,
        settings.td,
        settings.optimizer,
        settings.seed,
    )


def rough_settings(settings: Settings, simulator: Simulator) -> Settings:
    """For a quick first look at where the classical policy acts, whatever the run itself is set to do."""
    paths = {
        "count": 1024,
        "steps": 1,
        "dt": "auto",
        "branches": 2 if simulator.gaussian else 1000,
        "starts": "scaled",
    }
    td = {"iterations": 45, "steps": 0, "least_squares": True, "tolerance": 1e-4, "error": "logistic"}
    return settings.model_copy(
        update=dict.fromkeys(("lambda1", "lambda2", "landing_mean", "landing_std"), "auto")
        | {
            "network": settings.network.model_copy(update={"name": "spline", "knots": 128}),
            "paths": settings.paths.model_copy(update=paths),
            "td": settings.td.model_copy(update=td | {"landing_rule": "quadrature", "landing_points": 385}),
        }
    )


def _landing_rule(
    settings: Settings, region: Region, costs: Costs, scales: Scales, device: torch.device
) -> LandingRule:
    name, count = settings.td.landing_rule, int(settings.td.landing_points)
    if name == "importance":
        follow = settings.lambda1 == settings.landing_mean == settings.landing_std == "auto"
        return ImportanceRule(costs, scales, count, follow)
    if name == "quadrature":
        return QuadratureRule(costs, region.nodes(count).to(device))
    return MonteCarloRule(costs, count, region.nodes(769).to(device) if costs.dim == 1 else None)
