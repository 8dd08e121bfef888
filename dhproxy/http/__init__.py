"""HTTP and its caching rules as pure functions. Time is an argument, in Unix seconds.

Names and values stay the bytes that were on the wire.
"""
