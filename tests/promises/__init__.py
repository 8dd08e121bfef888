"""The two promises: programs written against a release keep working, and its files open.

`released/` lists what the releases 87fe029 and 469c7c2 offered, a fact a line, and `v1/` holds
files that they wrote or read. `record.py` made both. Everything here uses only commands, ports
and `dhproxy.__all__`.
"""
