"""The commands that call a running proxy's admin port."""
