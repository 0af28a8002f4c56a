"""A new part is one class and one line, as docs/development.md says."""

import math
from dataclasses import dataclass

import pytest
import torch

from helpers import QUICK, RANDOMIZED, STATES, model
from impulse_rl import load, solve
from impulse_rl.config.solvers import SOLVERS, SolverKind
from impulse_rl.networks import NETWORKS
from impulse_rl.networks.base import Network
from impulse_rl.policies import kinds as policy_kinds
from impulse_rl.policies.base import ValuePolicy
from impulse_rl.problem.dynamics import kinds
from impulse_rl.problem.dynamics.base import Dynamics
from impulse_rl.problem.intervention import SampledOperator
from impulse_rl.reports.summary import NO_LEVELS
from impulse_rl.reports.text import closing_lines
from impulse_rl.solvers.base import Solver
from impulse_rl.solvers.result import Ending, Result
from impulse_rl.solvers.td.fixed_paths.frozen import Sampled
from impulse_rl.solvers.td.fixed_paths.landing import LANDING_RULES, LandingRule

EXPECTED = RANDOMIZED[0.2, 0.5, 0.5]


class Bumps(Network):
    """Multiquadrics around states that are drawn from the region."""

    def __init__(self, size, domain, random):
        super().__init__(size, domain, random)
        self.register_buffer("centers", domain.region.sample(size.width, random))
        self.register_buffer("width", domain.width.clone())
        self.head = torch.nn.Parameter(torch.zeros(size.width + 1, dtype=torch.float64))

    def features(self, x):
        distances = ((x[..., None, :] - self.centers) / self.width).norm(dim=-1)
        return self.unit * torch.nn.functional.pad((distances**2 + 0.1).sqrt(), (0, 1), value=1)


@pytest.fixture
def bumps(monkeypatch):
    monkeypatch.setitem(NETWORKS, "bumps", Bumps)


@pytest.mark.slow
def test_a_new_network(bumps):
    solution = solve(QUICK, "network.name=bumps", "td.steps=0", "paths.count=8192")
    assert solution.value(STATES) == pytest.approx(EXPECTED, rel=0.01)


@pytest.mark.slow
def test_a_new_network_is_saved_and_read_back_in_several_dimensions(bumps, quick_tuning, tmp_path):
    sizes = ["td.steps=0", "td.iterations=2", "paths.count=1024", "model.r=1"]
    solution = solve(QUICK, "model=radial", "network.name=bumps", *sizes, run_dir=tmp_path)
    assert load(tmp_path).value([1, 0]) == solution.value([1, 0]) > solution.value([0, 0])


class Quantiles(LandingRule):
    is_random = False

    def freeze(self, value, law, random):
        levels = (torch.arange(self.count, dtype=torch.float64)[:, None] + 0.5) / self.count
        points = law.landing_mean + law.landing_std * torch.special.ndtri(levels)
        log_weights = -value(points) / law.lambda2 - math.log(self.count)
        return Sampled(SampledOperator(self.environment.problem.l, points, log_weights, law.lambda2))


@pytest.mark.slow
def test_a_new_landing_rule(monkeypatch):
    monkeypatch.setitem(LANDING_RULES, "quantiles", Quantiles)
    solution = solve(QUICK, "td.landing_rule=quantiles", "td.landing_points=128")
    assert solution.value(STATES) == pytest.approx(EXPECTED, rel=0.002)


class Walk(Dynamics):
    """The paper's process, of which the learner is told nothing but its step."""

    noise_dim = 1

    @classmethod
    def offered(cls, sources):
        return cls() if sources.model.name == "walk" else None

    def step(self, x, dt, noise):
        return x + 0.03 * dt + 0.2 * dt.sqrt() * noise


@pytest.mark.slow
def test_a_new_kind_of_dynamics(monkeypatch):
    monkeypatch.setattr(kinds, "KINDS", [Walk, *kinds.KINDS])
    problem = model(None, None, l="2 + 0.5 * abs(xi)", name="walk", x_range=[-3, 3])
    solution = solve(QUICK, "paths.branches=1", model=problem, lambda1=0.5)
    assert solution.value(STATES) == pytest.approx(EXPECTED, rel=0.005)


@dataclass
class Reset(ValuePolicy):
    """Back to 0 from beyond a radius."""

    radius: float
    kind, law = "reset", None

    def act(self, x):
        return -x * (self.advantage(x) > 0)[:, None]

    def advantage(self, x):
        return x.norm(dim=1) - self.radius

    def value(self, x):
        return x.norm(dim=1)

    def describe(self):
        return NO_LEVELS | {"shape": "region"}

    def to(self, device):
        return self

    def state(self):
        return {"radius": self.radius}

    @classmethod
    def load(cls, state, l):
        return cls(**state)


class Guess(Solver):
    policy_name = "guessed"

    def solve(self, train):
        return Result(Reset(2.0), Ending(converged=True))


@pytest.mark.parametrize("dim", [1, 2])
def test_a_new_solver_and_kind_of_policy(dim, monkeypatch, quick_tuning, tmp_path):
    monkeypatch.setitem(SOLVERS, "guess", SolverKind(f"{__name__}:Guess", takes_several=True))
    monkeypatch.setattr(policy_kinds, "KINDS", (*policy_kinds.KINDS, Reset))
    problem = {"dim": dim, "drift": 0, "sigma": 1, "r": 1, "f": "norm(x)", "l": 1}
    solution = solve(QUICK, "solver.name=guess", model=problem, run_dir=tmp_path)
    assert load(tmp_path).act([[3] * dim, [1] * dim]).reshape(2, dim).tolist() == [[-3] * dim, [0] * dim]
    assert "interventions per unit of time" in "".join(closing_lines(solution.summary))
    assert (tmp_path / "overview.png").exists()
