"""Finding an index's links piece by piece, and pointing them at the proxy. No I/O."""
