"""Findings from a result's `profile`: each cluster's mean lagged covariances between quantile events."""
