"""Generated flows for the example, the tests and the benchmarks. Run it to rewrite examples/synthetic_flows.csv."""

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
    days = np.busday_offset(np.datetime64("2015-01-02"), np.arange(len(values))) if dated else None
    with path.open("w", encoding="utf-8") as file:
        file.write(f"{'date,' * dated}{header}\n")
        rows = values.tolist()
        file.writelines(
            (f"{v}\n" for v in rows) if days is None else (f"{d},{v}\n" for d, v in zip(days, rows, strict=True))
        )
    return path


if __name__ == "__main__":
    example = write_flows(Path(__file__).parents[1] / "examples/synthetic_flows.csv", flows("skewed", 2500))
    example.write_text("# Synthetic daily flows from scripts/synthetic.py; no real account\n" + example.read_text())
