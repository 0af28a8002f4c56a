"""Many stocks under one model, each with its own parameters, its own forecast and its own time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.formula import names_in_formulas
from impulse_rl.config.schema import ModelSettings
from impulse_rl.forecast.law import Forecast
from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.build import build_problem, jump_cost, state_cost
from impulse_rl.problem.dynamics.base import Sources
from impulse_rl.problem.feasible import FeasibleSet
from impulse_rl.problem.formulas.expressions import checked_formula
from impulse_rl.problem.problem import Problem

NULLS = {"lot": 0.0, "max_jump": math.inf, "lower_bound": -math.inf, "upper_bound": math.inf}  # what null stands for


@dataclass(frozen=True, eq=False)
class Batch:
    """Its rows are the last axis of every tensor. In its `Problem` they are the last but one, before the state's."""

    model: ModelSettings
    template: Problem  # of the model, without moves
    own: Mapping[str, Tensor]  # the parameters and the model's keys that differ between the rows
    forecast: Forecast  # from each row's time on
    periods: Tensor  # each row's time, counted from t = 0

    @classmethod
    def of(cls, model: ModelSettings, own: Mapping[str, Tensor], forecast: Forecast) -> "Batch":
        """At t = 0."""
        typical = {name: float(values.nanmedian()) for name, values in own.items()}
        template = build_problem(Sources(_completed(model, typical)))
        return cls(model, template, own, forecast, torch.zeros_like(forecast.unit))

    @classmethod
    def load(cls, state: Mapping[str, Any]) -> "Batch":
        return cls.of(ModelSettings.model_construct(**state["model"]), state["own"], Forecast(**state["forecast"]))

    @property
    def state(self) -> dict[str, Any]:
        """Of one at t = 0: tensors and plain values."""
        return {"model": dict(self.model), "own": dict(self.own), "forecast": vars(self.forecast)}

    def __len__(self) -> int:
        return len(self.periods)

    def __getitem__(self, rows: Tensor | slice) -> "Batch":
        own = {name: values[rows] for name, values in self.own.items()}
        return replace(self, own=own, forecast=self.forecast[rows], periods=self.periods[rows])

    def later(self, periods: Tensor | int, count: int) -> "Batch":
        """So many `periods` on, with `count` periods of the forecast."""
        places, forecast = (periods + torch.arange(count)[:, None]).expand(-1, len(self)), self.forecast
        forecast = Forecast(forecast.mean.gather(0, places), forecast.variance.gather(0, places), forecast.unit)
        return replace(self, forecast=forecast, periods=self.periods + periods)

    def parts(self, most: int) -> Iterator[Tensor]:
        """Sets of at `most` so many rows of like demand, which agree in `lead` and `has_pipeline`.

        Only such a part has a problem.
        """
        kinds, by_size = 2 * self.leads + self.pipelines, self.forecast.mean.sum(0).argsort(stable=True)
        for kind in kinds.unique():
            yield from by_size[kinds[by_size] == kind].split(most)

    def setting(self, key: str) -> Tensor:
        """One of the model's keys, for each row."""
        if key in self.own and key not in self.model.params:
            return self.own[key].where(~self.own[key].isnan(), NULLS.get(key, 0.0))
        given = getattr(self.model, key)
        return torch.full_like(self.periods, NULLS[key] if given is None else given)

    @cached_property
    def leads(self) -> Tensor:
        return (self.setting("lead_time") / self.template.period).round().long()

    @cached_property
    def pipelines(self) -> Tensor:
        """Where each pending order matters, and not only their sum: with a bound, or an x in the terms of an order."""
        condition = self.template.feasible.condition
        reads_stock = self.template.l_uses_state or bool(condition and condition.uses("x"))
        is_bounded = self.setting("lower_bound").isfinite() | self.setting("upper_bound").isfinite()
        return (self.leads > 0) & (is_bounded | reads_stock)

    @property
    def lead(self) -> int:
        return int(self.leads[0])

    @property
    def has_pipeline(self) -> bool:
        return bool(self.pipelines[0])

    @cached_property
    def is_timed(self) -> bool:
        """Whether the costs or the condition change with time."""
        formulas = {key: getattr(self.model, key) for key in ("f", "l", "allowed")}
        return "t" in names_in_formulas(formulas) and "t" not in self.model.params

    def check_lists(self, periods: range) -> None:
        """Refuse a formula that reads past the end of a list in one of these periods."""
        model = _completed(self.model, self._by_row)
        for name in ("f", "l", "allowed") if self.is_timed else ():
            if getattr(model, name) is not None:
                checked_formula(name, model, self._times(torch.tensor(periods).double()).tolist())

    def _times(self, periods: Tensor) -> Tensor:
        period = self.template.period
        return period * (periods % round(self.model.cycle / period) if self.model.cycle else periods)

    def at(self, later: int) -> Problem:
        """The problem so many periods from each row's time. It only raises, and whole units get whole orders."""
        return self._problem.at(self._times(self.periods[:, None] + later)) if self.is_timed else self._problem

    @property
    def _by_row(self) -> dict[str, Tensor]:
        return {name: values[:, None] for name, values in self.own.items()}

    @cached_property
    def _problem(self) -> Problem:
        model = _completed(self.model, self._by_row)
        lot, cap, lower, upper, *prices = (self.setting(key)[:, None] for key in (*NULLS, "lower_cost", "upper_cost"))
        bounds, nought = Bounds(lower, upper, (prices[0], prices[1])), torch.zeros_like(lot)
        condition = self.template.feasible.condition and replace(self.template.feasible.condition, params=model.params)
        feasible = FeasibleSet(cap, nought, lot.where(lot > 0, self.forecast.unit[:, None]), nought, bounds, condition)
        problem = replace(self.template, f=state_cost("f", model), l=jump_cost(model)[0], feasible=feasible)
        lead_times = (self.lead * problem.period,) if self.lead else ()
        return replace(problem, r=self.model.r, lead_times=lead_times, clock=problem.clock if self.is_timed else None)


def _completed(model: ModelSettings, params: Mapping[str, Any]) -> ModelSettings:
    """As that of any problem. Its formulas may use the time without a model.cycle, as the forecast gives them one."""
    own = {"move": 0.0, "charge": model.charge or "closing", "cycle": model.cycle or model.period}
    return model.model_copy(update=own | {"params": {**model.params, **params}})
