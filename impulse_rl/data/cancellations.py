"""Orders that were taken back."""

from collections import defaultdict

import numpy as np

from impulse_rl.data.remarks import Remarks


def without_cancelled(demand: np.ndarray, remarks: Remarks) -> np.ndarray:
    """Of rows in order of time. A negative amount takes back the latest earlier one of its size, and both become 0."""
    if not (demand < 0).any():
        return demand
    kept, standing, sizes = demand.copy(), defaultdict(list), []
    for row in np.flatnonzero(np.isin(np.abs(demand), -demand[demand < 0])):
        size = abs(demand[row])
        if demand[row] > 0:
            standing[size].append(row)
        elif standing[size]:
            kept[[row, standing[size].pop()]] = 0
            sizes.append(size)
    remarks.cancelled += sizes
    return kept
