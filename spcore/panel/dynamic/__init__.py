"""Panels with lags of the response in time."""
