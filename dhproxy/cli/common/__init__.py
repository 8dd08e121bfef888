"""What the commands of `dhproxy` and `loadgen` share: dispatch, flags and printing."""
