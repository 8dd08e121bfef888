"""The `dhproxy trace` commands, which describe, convert and generate traces."""
