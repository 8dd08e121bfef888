"""The embedded origin: it has every path, takes its time, and counts its fetches."""
