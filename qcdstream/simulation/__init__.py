"""Simulated processes and sensor networks."""
