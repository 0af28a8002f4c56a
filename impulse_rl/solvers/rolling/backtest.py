"""The rolling backtest: in each period, forecast from the earlier rows alone, decide, and meet that period's demand."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from impulse_rl.forecast.law import Forecast
from impulse_rl.policies.base import widened
from impulse_rl.policies.textbook import reorder_levels
from impulse_rl.problem.batch import Batch
from impulse_rl.problem.problem import Move
from impulse_rl.simulation.counts import COSTS, Counts, counts_of
from impulse_rl.solvers.rolling.decision import decide
from impulse_rl.solvers.rolling.extent import SETTLED
from impulse_rl.solvers.rolling.orders import feasible_orders
from impulse_rl.solvers.rolling.plan import ROWS, Plan, make_plan
from impulse_rl.system.workers import in_threads

POLICIES = ("planned", "eoq_forecast", "eoq")


@dataclass
class Progress:
    """It is plain tensors, so that a checkpoint can hold it. Their first axis is that of the `POLICIES`."""

    done: int  # periods
    states: Tensor  # (3, n, size), with room for the longest lead time
    by_series: Counts = field(default_factory=dict)  # (3, n)
    by_period: Counts = field(default_factory=dict)  # (3, periods)

    @classmethod
    def at_start(cls, batch: Batch, stock: Tensor) -> "Progress":
        return cls(0, stock[:, None].repeat(len(POLICIES), 1, int(batch.leads.max()) + 1))

    @property
    def costs(self) -> Tensor:
        """By period."""
        return self.by_period[COSTS[0]] + self.by_period[COSTS[1]]


def replay(batch: Batch, fitted: Tensor, demand: Tensor, forecasts: Sequence[Forecast], progress: Progress) -> None:
    """Go on through the `demand` `(periods, n)`, which ends at t = 0, for as many periods as there are `forecasts`.

    The last rival has the `fitted` mean and variance throughout. While a series' demand is unknown, it stands still.
    """
    count, first = len(forecasts), progress.done

    def replayed(rows: Tensor) -> tuple[Tensor, Counts]:
        """A plan does not depend on the stock, so those of all these periods are made at once."""
        periods = torch.arange(first, first + count).repeat_interleave(len(rows)).double() - len(demand)
        forecast = Forecast.joined([each[rows] for each in forecasts])
        whole = replace(batch[rows.repeat(count)], forecast=forecast, periods=periods)
        plan, states, counts = make_plan(whole), progress.states[:, rows, : whole.lead + 1], []
        for k, sold in enumerate(demand[first : first + count, rows]):
            now = slice(k * len(rows), (k + 1) * len(rows))
            states, own = _one_period(whole[now], plan[now], fitted[:, rows], states, sold)
            counts.append(own)
        return states, {key: torch.stack([own[key] for own in counts], 1) for key in counts[0]}

    parts = list(batch.parts(max(ROWS // count, 1)))
    for rows, (states, counts) in zip(parts, in_threads(replayed, parts), strict=True):
        progress.states[:, rows, : states.shape[-1]] = states
        for key, own in counts.items():
            progress.by_series.setdefault(key, torch.zeros_like(progress.states[..., 0]))[:, rows] += own.sum(1)
            progress.by_period.setdefault(key, own.new_zeros(len(own), len(demand)))[:, first : first + count] += (
                own.sum(2)
            )
    progress.done += count


def _one_period(batch: Batch, plan: Plan, fitted: Tensor, states: Tensor, demand: Tensor) -> tuple[Tensor, Counts]:
    problem, forecast, cover, is_known = batch.at(0), batch.forecast, batch.lead + 1, ~demand.isnan()
    coming = torch.stack(forecast.total(0, SETTLED)) / SETTLED
    planned = decide(batch, plan, states[0]).order
    on_forecast = _by_rule(batch, states[1], coming, torch.stack(forecast.total(0, cover)))
    orders = torch.stack([planned, on_forecast, _by_rule(batch, states[2], fitted, cover * fitted)])
    moves, dt = -demand.nan_to_num()[:, None], demand.new_tensor(problem.period)
    step = replace(problem, r=0.0).step(states, widened(orders[..., None], states), lambda x, t: Move(x + moves, dt))
    counts = counts_of(step, problem, True) | {"periods": torch.ones_like(orders), "jump": orders}
    counts["shortage"] = step.running_cost * (1 - counts["unshort"])
    counts = {key: count.where(is_known, 0) for key, count in counts.items()} | {"state": states[..., 0]}
    return step.after.where(is_known[:, None], states), counts


def _by_rule(batch: Batch, state: Tensor, usual: Tensor, covered: Tensor) -> Tensor:
    problem = batch.at(0)
    trigger, target = (
        level[:, 0].where(batch.forecast.unit == 0, level[:, 0].round())
        for level in reorder_levels(problem, usual[..., None], covered[..., None])
    )
    return feasible_orders(problem, state[:, 0], (target - state[:, -1]).where(state[:, -1] <= trigger, 0))
