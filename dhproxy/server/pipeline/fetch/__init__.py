"""A fetch for the cache: its task, what follows from its head, and how it is stored."""
