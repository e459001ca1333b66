"""Array stores and xarray data to series."""
