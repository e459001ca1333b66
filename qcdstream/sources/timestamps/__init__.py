"""Columns of dates, hours and counters to instants."""
