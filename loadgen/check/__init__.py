"""The cross-check: a trace goes through a real proxy, and the paper's state machine judges it.

`drive` gathers evidence over HTTP, `legs` judges it with no I/O, and `run` joins the two.
"""
