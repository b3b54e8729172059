"""Batch jobs that lose nothing. Workers import this package, so only its reporting modules draw or fit."""


class Terminated(KeyboardInterrupt):
    """SIGTERM stopped the sweep. Commands exit 143 for it, and 130 for a plain KeyboardInterrupt."""
