"""`adaptive`: forecasts the delay that each page would cause if it left, and evicts the cheapest.

A request's *would-be delay* is what it would wait were its page never cached, in fetch times:
1 for a miss, less for a delayed hit. A *turn* is as many landings as the cache holds pages.
Ages are in turns, so nothing here depends on the request rate or on the unit of the clock.
"""
