"""The `loadgen` command: flags and printing only, one file a command."""
