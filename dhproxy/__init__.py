"""A caching HTTP proxy and a lab for delayed hits."""
