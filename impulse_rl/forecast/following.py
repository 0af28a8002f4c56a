"""`data.forecast=auto`: follow the level and the season of each series, by exponential smoothing.

Arrays have shape (series, periods), and NaN is unknown. A forecast is made afresh from the rows that it is given.
"""

import numpy as np
import torch
from scipy.signal import lfilter
from scipy.special import softmax

from impulse_rl.data.span import is_before_launch
from impulse_rl.forecast.law import Forecast
from impulse_rl.forecast.season import ratio, seasonal_factors
from impulse_rl.numerics import TINY
from impulse_rl.system.workers import in_threads

BLOCK = 128  # series at a time, so that they stay in cache
MEMORY, MEMORY_SEASONS = 400, 5  # it reads so many periods, or so many seasons if that is more
RATES = (0.005, 0.02, 0.05, 0.1, 0.2, 0.4)  # at which a level may forget
TREND_RATE = 0.1  # the level of this rate is also tried with a trend, which makes it forget about twice as fast
FREAK, FEWEST_SALES = 2, 20  # a freak is over so many times the third largest sale, of at least so many
ERROR_RATE = 0.02  # at which errors are forgotten
FIRST_ROWS = 4  # the errors of a level from fewer say nothing
OWN_TRUST, FLEET_ROWS = 0.5, 50  # in the choice of a rate: what a row of its own counts, and all of similar series
PATIENCE = 3  # a level should remember several sales: a rate that forgets once between two loses this much log-weight
RANDOM_SALES = 2  # rare sales cannot tell their variance: for each period of a wait, so many random ones are assumed


def follow(demand: np.ndarray, season: int, covers: np.ndarray, periods: int) -> Forecast:
    """For the next `periods`. Errors are measured over each series' cover, the time that one order must provide for."""
    demand = np.maximum(demand[:, -max(MEMORY, MEMORY_SEASONS * season) :], 0)
    is_count = ~(demand > np.floor(demand)).any(1)
    demand[is_before_launch(demand)] = np.nan
    factors, sales = seasonal_factors(demand, season), np.nan_to_num(demand)
    exposure = ~np.isnan(demand) * factors[:, np.arange(-demand.shape[1], 0) % factors.shape[1]]
    sales = _without_freaks(sales, exposure)
    starts = range(0, len(sales), BLOCK)
    blocks = in_threads(lambda k: _smoothed(*(part[k : k + BLOCK] for part in (sales, exposure, covers))), starts)
    levels, errors, sold, rows = (np.concatenate(parts, -1) for parts in zip(*blocks, strict=True))
    count = np.count_nonzero(sales, axis=1)
    waits = ratio(np.count_nonzero(exposure, axis=1) - count, count)  # periods without a sale, for each with one
    weights = _weights(errors, rows / covers, count, waits)
    size = ratio(sales.sum(1), count)  # of a sale, which is the variance over the mean if rare sales come at random
    assumed = RANDOM_SALES * waits * covers * size
    dispersion = ratio((weights * errors).sum(0) + assumed * size, sold + assumed)
    mean = (weights * levels).sum(0) * factors[:, np.arange(periods) % factors.shape[1]].T
    return Forecast(*map(torch.from_numpy, (mean, dispersion * mean, is_count.astype(float))))


def _without_freaks(sales: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """One or two sales far above all others would distort the level and the variance for months, so they are cut."""
    if sales.shape[1] < FEWEST_SALES:
        return sales
    third = np.partition(ratio(sales, exposure), -3)[:, -3, None]
    is_cut = (np.count_nonzero(sales, axis=1, keepdims=True) >= FEWEST_SALES) & (exposure > 0)
    return np.where(is_cut, np.minimum(sales, FREAK * third * exposure), sales)


def _smoothed(sales: np.ndarray, exposure: np.ndarray, covers: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each of the `_levels`, its last and its recent squared errors. Also the sales and the rows behind those."""
    counts = ((exposure > 0).cumsum(1) >= FIRST_ROWS)[:, :-1]
    sold, exposed = (counts * _coming(part, covers) for part in (sales, exposure))
    recency = (1 - ERROR_RATE) ** np.arange(sold.shape[1])[::-1]
    candidates = _levels(sales, exposure, covers)
    errors = [np.square(sold - level[:, :-1] * exposed) @ recency for level in candidates]
    return np.array([level[:, -1] for level in candidates]), np.array(errors), sold @ recency, (exposed > 0) @ recency


def _levels(sales: np.ndarray, exposure: np.ndarray, covers: np.ndarray) -> list[np.ndarray]:
    """After each period: weighted sales over weighted exposure, which is the seasonal factor of a known period.

    One more period at the next slower level steadies each, and holds it where nothing is known.
    """

    def smoothed(amounts: np.ndarray, rate: float, prior: np.ndarray) -> np.ndarray:
        return (lfilter([1], [1, rate - 1], amounts) + prior) / (lfilter([1], [1, rate - 1], exposure) + 1)

    levels = [ratio(sales.cumsum(1), exposure.cumsum(1))]
    for rate in RATES:
        levels.append(smoothed(sales, rate, levels[-1]))
    level = levels[1 + RATES.index(TREND_RATE)]
    lag = level - smoothed(level * exposure, TREND_RATE, level)  # Brown's double smoothing
    return [*levels[1:], np.maximum(level + lag * (1 + TREND_RATE * (covers[:, None] + 1) / 2), 0)]


def _weights(errors: np.ndarray, rows: np.ndarray, sales: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """Of the levels, by the likelihood of their errors: in the series, and in those with about as many `sales`."""
    misfit, kinds = np.log(ratio(errors, errors.mean(0), 1).clip(min=TINY)) / 2, np.log1p(sales).astype(int)
    pooled = np.array([np.bincount(kinds, rows * own) for own in misfit])
    pooled = pooled * FLEET_ROWS / np.maximum(np.bincount(kinds, rows), FLEET_ROWS)
    against = OWN_TRUST * np.minimum(rows, sales) * misfit + pooled[:, kinds]
    against += PATIENCE * np.outer([*RATES, 2 * TREND_RATE], waits)
    return softmax(-against, 0)


def _coming(values: np.ndarray, covers: np.ndarray) -> np.ndarray:
    """For each period but the last, the sum of the next few, as far as there are any."""
    sums, last = values.cumsum(1), values.shape[1] - 1
    return np.take_along_axis(sums, np.minimum(np.arange(last) + covers[:, None], last), 1) - sums[:, :-1]
