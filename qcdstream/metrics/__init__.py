"""Agreement between true classes and a fuzzy partition.

`truth` is one label per series, of any type, and `membership` a matrix (series, cluster). Both may be NumPy,
pandas, xarray or dask objects. If both carry series ids they are matched by id, and one may cover only
some of the other's series. Series with a missing label or a row of NaN are skipped. To the indices, a label
of -1 is a class like any other: select `truth[truth >= 0]` to leave out the in-between series of `simulate`.

The indices are exact, and their memory grows with the memberships, never with the number of pairs.
For n series and C clusters, time grows as n·(C·log n + 2^C), or as n²·C if that is less.
"""

from qcdstream.metrics.agreement import (
    adjusted_rand,
    fuzzy_adjusted_rand,
    fuzzy_fowlkes_mallows,
    fuzzy_jaccard,
    fuzzy_rand,
)
from qcdstream.metrics.cutoff import cutoff_labels, cutoff_success

__all__ = [
    "adjusted_rand",
    "cutoff_labels",
    "cutoff_success",
    "fuzzy_adjusted_rand",
    "fuzzy_fowlkes_mallows",
    "fuzzy_jaccard",
    "fuzzy_rand",
]
