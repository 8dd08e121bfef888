"""The k-entry store and the per-key flights.

A *url* names a resource: a host, where hosts are told apart, then the request target.
A *key* names one variant of it. An *entry* is a response under a key. A *flight* is a fetch
under way, and each request that waits for it holds a *seat*.
"""
