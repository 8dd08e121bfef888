"""The simulator, sweeps and plots."""
