"""Where entries are kept. The `store` joins the `catalog` of what the policy keeps, the entries
that are in `memory`, and a `disk` if there is one.
"""
