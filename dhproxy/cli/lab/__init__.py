"""The commands that simulate a trace."""
