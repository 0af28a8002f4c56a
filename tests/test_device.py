"""There is no GPU here. A pretended one keeps its numbers on the CPU, but refuses what a real one would."""

from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from helpers import QUICK, ROOT, slow, solver_for
from impulse_rl.simulation.pricing import Pricer
from impulse_rl.solvers.learning import train_quietly

DEVICE = torch.device("meta")
DRAWS = (torch.randn, torch.rand, torch.randint)


class Pretend(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.there, self.drawn = WeakIdKeyDictionary(), {True: 0, False: 0}

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, first = dict(options or {}), arguments[0] if arguments else None
        name = getattr(getattr(function, "__self__", None), "__name__", None)  # of a property
        if name == "device":
            return DEVICE if first in self.there else torch.device("cpu")
        if name == "data" and function.__name__ == "__set__":
            function(*arguments)
            return self.mark(first, arguments[1] in self.there)
        if function is torch._C._nn._parse_to or function is torch._has_compatible_shallow_copy_type:
            return function(*arguments, **options)
        if function is torch.Tensor.__deepcopy__:
            return self.mark(function(*arguments), first in self.there)
        if function in (torch.Tensor.to, torch.Tensor.cpu):
            return self.moved(function, arguments, options)
        tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, torch.Tensor)]
        there = any(tensor in self.there for tensor in tensors)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and first in self.there:
            tensors = [first, *tree_leaves(arguments[2:])]  # an index may be on the CPU
        assert not there or all(t in self.there for t in tensors if isinstance(t, torch.Tensor) and t.ndim), function
        assert not (there and function is torch.Tensor.numpy)
        if options.get("device") == DEVICE:
            there, options["device"] = True, "cpu"
        result = function(*arguments, **options)
        if function in DRAWS:
            self.drawn[there] += result.numel()
        for leaf in tree_leaves(result) if there else ():
            self.mark(leaf, True)
        return result

    def moved(self, function, arguments, options):
        tensor, *targets = arguments
        there = function is torch.Tensor.to and tensor in self.there
        for target in targets:
            if isinstance(target, torch.Tensor | torch.device):
                there = target in self.there if isinstance(target, torch.Tensor) else target == DEVICE
        targets = [torch.device("cpu") if isinstance(target, torch.device) else target for target in targets]
        result = function(tensor, *targets, **options)
        return result if result is tensor and there == (tensor in self.there) else self.mark(result.clone(), there)

    def marking(self, copy):
        return lambda tensor, memo: self.mark(copy(tensor, memo), tensor in self.there)

    def mark(self, tensor, there):
        if isinstance(tensor, torch.Tensor):
            self.there.pop(tensor, None)
            if there:
                self.there[tensor] = True
        return tensor


def test_the_pretended_device_refuses_a_stray_tensor():
    with Pretend(), pytest.raises(AssertionError):
        torch.ones(2).to(DEVICE) + torch.ones(2)


@pytest.mark.parametrize(
    "overrides",
    [
        "model=exchange_rate",
        "model=multi_account network=mlp td.steps=2 model.r=1",
        slow("model=shop model.lead_time=2 td.steps=2 td.iterations=1 paths.count=32"),
        slow("model=multi_account model.lower_bound=[-3,null] model.lot=0.1 td.steps=2 td.iterations=1 paths.count=32"),
        slow("experiment=paper paths.steps=2 td.steps=2 td.landing_points=64"),
        slow("paths.branches=1 td.accelerate=false network.knots=16"),
        f"data.path={ROOT / 'examples/synthetic_flows.csv'} data.kind=paths paths.branches=200",
        "model=shop",
        "model=cash_machine model.move=-gamma(10,5)-poisson(0.01*x) paths.branches=512",
        "model=dividends",
        slow("model=shop model.cycle=32 model.move=-poisson(t) model.r=1"),
        slow("model=truck model.horizon=32 model.move=-poisson(1+t%2) td.steps=2 td.iterations=1 paths.count=32"),
    ],
)
def test_learning_and_pricing_stay_on_the_device(overrides, monkeypatch):
    monkeypatch.setattr("impulse_rl.solvers.tuning.TRIAL_MOVES", 2**10)
    sizes = ["paths.count=256", "td.batch=128", "td.iterations=4", "optimizer=sgd", "optimizer.lr=1e-9", QUICK]
    given = dict(override.split("=", 1) for override in [*sizes, *overrides.split()])
    solver = solver_for(*map("=".join, given.items()))
    scales, solver.device = solver.scales if solver.problem.line is None else solver.first_scales, DEVICE
    solver.scales = scales
    with_cpu_generator = SimpleNamespace(**vars(torch) | {"Generator": lambda device: torch.Generator()})
    monkeypatch.setattr("impulse_rl.numerics.random.torch", with_cpu_generator)
    monkeypatch.setattr("impulse_rl.simulation.rollout.MOST_STEPS", 30)
    monkeypatch.setattr("impulse_rl.solvers.td.fixed_paths.uncertainty.RESAMPLES", 2)
    for name in ("review.SETTLING", "review.HARD_PASSES", "actor_steps.PATIENCE", "actor_steps.STEPS"):
        monkeypatch.setattr(f"impulse_rl.solvers.td.on_policy.{name}", 1)
    for name in ("ROUNDS", "SEARCHED_ROUNDS"):
        monkeypatch.setattr(f"impulse_rl.solvers.td.on_policy.conclusion.{name}", (1, 1))
    monkeypatch.setattr(torch.optim, "Adam", lambda parameters, **options: torch.optim.SGD(parameters))  # not fused
    with Pretend() as mode:
        monkeypatch.setattr(torch.nn.Parameter, "__deepcopy__", mode.marking(torch.nn.Parameter.__deepcopy__))
        policy = solver.solve(train_quietly).policy
        learning = mode.drawn[True]
        outcome = Pricer(solver.problem, scales, 16, 0, DEVICE).roll_out(policy)
    assert outcome.total.isfinite().all() and outcome.total not in mode.there
    assert learning > 0 and mode.drawn[True] - learning >= 16 * 30
