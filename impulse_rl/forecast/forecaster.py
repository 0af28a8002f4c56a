"""The forecasts of a run, as they could have been made at any time."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from impulse_rl.data.forecasts import GivenForecasts
from impulse_rl.forecast.following import follow
from impulse_rl.forecast.law import Forecast
from impulse_rl.forecast.season import ratio

LUMPIEST = 10  # a given spread is cut to where a lump of demand is this many times itself, as for a mean near 0


@dataclass(frozen=True)
class Forecaster:
    demand: np.ndarray  # (series, periods)
    covers: np.ndarray  # for each series, its lead time and one period more
    season: int
    given: GivenForecasts | None  # the user's own

    def at(self, origin: int, periods: int) -> Forecast:
        """Of so many `periods` from the `origin` on, by what was known before it.

        Where the user's own end, ours go on at their level.
        """
        ours = follow(self.demand[:, :origin], self.season, self.covers, periods)
        if self.given is None:
            return ours
        (mean, spread), usual = self._latest(self.given, origin, periods), ours.mean.numpy()
        scale = ratio(np.nansum(mean, 0), (usual * ~np.isnan(mean)).sum(0), 1)
        mean = np.where(np.isnan(mean), scale * usual, mean)
        dispersion = ratio(ours.variance.sum(0).numpy(), usual.sum(0), 1)
        variance = np.where(np.isnan(spread), dispersion * mean, spread * np.minimum(spread, LUMPIEST * mean))
        return replace(ours, mean=torch.from_numpy(mean), variance=torch.from_numpy(variance))

    def _latest(self, given: GivenForecasts, origin: int, periods: int) -> np.ndarray:
        """The latest means and spreads in the user's file, or NaN: shape (2, periods, series)."""
        table = np.full((2, periods, len(self.demand)), np.nan)
        rows = np.flatnonzero((given.made <= origin) & (given.period >= origin) & (given.period < origin + periods))
        table[:, given.period[rows] - origin, given.series[rows]] = given.mean[rows], given.spread[rows]
        return table
