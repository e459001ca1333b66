"""Findings from each cluster's `profile`: its mean covariances between events, such as high NO2 and low O3, by lag.

`periods` finds the cycles in it, `delays` sets aside the lags that only repeat those, and `links` tells the rest.
"""
