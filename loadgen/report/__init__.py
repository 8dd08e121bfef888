"""Passes over a run's records: a summary, and a table, page or sheet that shows it."""
