"""The lab in the paper's model, where time is counted in steps."""
