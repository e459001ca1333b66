"""The steps of `cluster`."""
