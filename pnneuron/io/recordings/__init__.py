"""Users' recordings."""

from pnneuron.io.recordings.reader import Recording, read_recording

__all__ = ["Recording", "read_recording"]
