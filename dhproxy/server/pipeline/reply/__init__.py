"""Answering one client from an entry, a flight or an origin, in the coding that it accepts."""
