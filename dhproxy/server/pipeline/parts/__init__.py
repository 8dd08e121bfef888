"""Asking an origin for the bytes that a body lacks: a range, a hole, or the rest of it."""
