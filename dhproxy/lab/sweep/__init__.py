"""Simulations over a grid of settings, and their figures."""
