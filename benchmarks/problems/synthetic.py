"""Generated data for the examples, the tests and the benchmarks."""

from itertools import chain
from pathlib import Path

import numpy as np


def flows(law: str, rows: int, seed: int = 0) -> np.ndarray:
    """Independent flows with mean -2 and standard deviation 30."""
    random = np.random.default_rng(seed)
    draws = {
        "gaussian": lambda: random.standard_normal(rows),
        "student": lambda: random.standard_t(3, rows) / np.sqrt(3),
        "skewed": lambda: (0.25 - random.gamma(0.25, 1, rows)) / 0.5,  # small receipts, and a few large payments
    }
    return np.round(-2 + 30 * draws[law](), 2)


def write_flows(path: Path, values: np.ndarray, dated: bool = True, header: str = "flow") -> Path:
    rows = map(str, values.tolist())
    if dated:
        days = np.busday_offset(np.datetime64("2015-01-02"), np.arange(len(values)))
        header, rows = f"date,{header}", map("{},{}".format, days, rows)
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{row}\n" for row in chain([header], rows))
    return path


def withdrawals(series: int, days: int, seed: int = 0) -> np.ndarray:
    """Daily demand `(series, days)`: counts for some, amounts with two decimals for others, and means from 2 to 30."""
    random = np.random.default_rng(seed)
    means, shapes = np.exp(random.uniform(np.log(2), np.log(30), (series, 1))), random.uniform(1, 8, (series, 1))
    amounts = random.gamma(shapes, means / shapes, (series, days))
    return np.where(np.arange(series)[:, None] % 2, random.poisson(amounts), amounts.round(2))


def sales(series: int, days: int, seed: int = 0, usual: float = 15) -> np.ndarray:
    """Daily counts `(series, days)` from a Sunday on, with a weekly pattern and a level that wanders from `usual`."""
    random, week = np.random.default_rng(seed), np.array([0.3, 0.7, 0.7, 0.8, 1.0, 1.5, 2.0])
    levels = usual * np.exp(random.normal(0, 0.6, (series, 1)) + random.normal(0, 0.025, (series, days)).cumsum(1))
    return random.poisson(levels * np.resize(week, days) * random.gamma(20, 1 / 20, (series, days)))


def write_fleet(
    path: Path, demand: np.ndarray, names: list[str] | None = None, header: str = "machine,withdrawn"
) -> Path:
    """A row for each day and machine."""
    names = names or [f"M{k:05}" for k in range(len(demand))]
    with path.open("w", encoding="utf-8") as file:
        file.write(f"date,{header}\n")
        for day, row in zip(np.datetime64("2023-01-01") + np.arange(demand.shape[1]), demand.T, strict=True):
            file.writelines(f"{day},{name},{value:g}\n" for name, value in zip(names, row.tolist(), strict=True))
    return path
