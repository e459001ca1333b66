"""Importing this module gives every Dataset the `.qcd` queries."""

import xarray as xr

from qcdstream.analysis.queries import Queries

xr.register_dataset_accessor("qcd")(Queries)
