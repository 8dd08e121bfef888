"""The errors that users see. A message names the input, what is wrong and what to do."""


class DhproxyError(Exception):
    """A run or a check failed. Commands print the message as one line and exit with 1."""


class InputError(DhproxyError, ValueError):
    """A flag, setting or file cannot be used. Commands print the message and exit with 2."""


class InUseError(InputError):
    """Another process has the port, the cache folder or the snapshot."""
