"""The season: a factor for each phase. It is each series' own as far as its rows prove that, and else the fleet's.

Arrays have shape (series, periods), and NaN is unknown. Phase 0 is that of the period after the last.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

FEWEST_SEASONS = 1.5  # in a shorter record, a season cannot be told from a trend
LONG, WEEKS = 12, 52  # in a season this long, neighbouring phases are alike: within a period, or a week of a year
SEASON_RATE = 0.05  # at which a pattern is forgotten, from one season to the next
ROUNDING = 1e-9


def seasonal_factors(demand: np.ndarray, season: int) -> np.ndarray:
    """With shape (series, season) and a mean of 1. If there is no season to be seen, it has length 1."""
    if season == 1 or demand.shape[1] < FEWEST_SEASONS * season:
        return np.ones((len(demand), 1))
    known, sales = ~np.isnan(demand), np.nan_to_num(demand)
    usual = known * ratio(_moving_sum(sales, season), _moving_sum(known, season))
    weights = ratio(usual.sum(1), np.square(sales - usual).sum(1))[None]  # a noisy series says less of the fleet
    fleet = _shrunk(weights @ sales, weights @ usual, np.ones((1, season)))
    return _shrunk(sales, usual, fleet)


def _shrunk(sales: np.ndarray, usual: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """James and Stein's estimate of sales over what is `usual`, by phase: the `prior`, but for what the seasons repeat.

    In a long season, what neighbouring phases share is found first.
    """
    factors, season, count = prior, prior.shape[1], np.count_nonzero(sales, axis=1, keepdims=True)
    recency = (1 - SEASON_RATE) ** (np.arange(sales.shape[1])[::-1] / season)
    sales, usual = (_by_season(recency * part, season) for part in (sales, usual))
    for width in (max(season / WEEKS, 1), 0)[season < LONG :]:
        surpluses, weights, kernel = (
            gaussian_filter1d(part, width, mode="wrap") if width else part
            for part in (sales - usual * factors[:, None], usual, np.eye(1, season))
        )
        surplus, weight = surpluses.sum(1), weights.sum(1)
        together, apart, overlap = (
            ratio(squares, weight).sum(1, keepdims=True)
            for squares in (surplus**2, np.square(surpluses).sum(1), np.square(weights).sum(1))
        )
        share = ratio(overlap, weight.sum(1, keepdims=True), 1)  # that one season has of the record
        noise = ratio(apart - share * together, 1 - share - ROUNDING, np.inf)
        noise *= 1 + ratio(season * np.square(kernel).sum(1), count)  # few sales for each factor often agree by chance
        factors = np.maximum(factors + (1 - ratio(noise, together, 1)).clip(0, 1) * ratio(surplus, weight), 0)
    return ratio(factors, factors.mean(1, keepdims=True), 1)


def _moving_sum(values: np.ndarray, length: int) -> np.ndarray:
    """Over a whole season around each period. Near an end, that is the first or the last."""
    sums = np.pad(values.cumsum(1, dtype=float), ((0, 0), (1, 0)))
    return np.pad(sums[:, length:] - sums[:, :-length], ((0, 0), (length // 2, (length - 1) // 2)), mode="edge")


def _by_season(values: np.ndarray, season: int) -> np.ndarray:
    """With shape (series, seasons, phases)."""
    return np.pad(values, ((0, 0), (-values.shape[1] % season, 0))).reshape(len(values), -1, season)


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    result = np.full(np.broadcast_shapes(above.shape, below.shape), float(otherwise))
    return np.divide(above, below, out=result, where=below > 0)
