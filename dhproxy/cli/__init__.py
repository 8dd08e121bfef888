"""The `dhproxy` command: flags and printing only, one file a command."""
