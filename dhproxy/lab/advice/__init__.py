"""Which policy and cache size suit a trace."""
