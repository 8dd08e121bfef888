"""Trace replay, an embedded origin, the cross-check and reports. Imports dhproxy."""
