"""Fetches under way: the state of each, the table in which requests find them, and the decision
whether to store a response.
"""
