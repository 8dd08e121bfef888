"""`--fetch-ahead` in the running proxy. `dhproxy.ahead` decides, and this package acts.

`observer` tells the planner of requests, landings, evictions and purges. `runner` begins the
fetches that are due, each with a request from `anonymous`. Their times are Unix seconds, since
entries expire by those.
"""
