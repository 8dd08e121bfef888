"""What a request to a mirror passes before the cache: a registry's login, and who may have what."""
