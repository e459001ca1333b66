"""The steps of `discover` and `refine`."""
