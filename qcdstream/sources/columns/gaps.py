"""Two kinds of gap, for readings that are held until the next."""

import numpy as np

# A NaN for a cell that says "no reading", as 'unavailable' or -999 does. It ends a hold, which an empty cell does not.
# The mark is in a bit that both widths of float have.
DECLARED_GAP: float = np.array(0x7FFC_0000_0000_0000, np.uint64).view(np.float64).item()


def is_declared_gap(values: np.ndarray) -> np.ndarray:
    gaps = np.isnan(values)
    gaps[gaps] = values[gaps].astype(np.float64).view(np.uint64) >> 50 & 1 == 1
    return gaps
