"""What `--cache-dir` adds to the store: a `folder`, the `database` in it, the `index` that runs
that in a thread, `upkeep` in the background, the `memory_tier`, and the `disk` that joins them.
"""
