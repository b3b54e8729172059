"""Users' recordings."""

from pnneuron.io.recordings.reader import NoSignalError, Options, Recording, each_sweep, list_contents, read_recording

__all__ = ["NoSignalError", "Options", "Recording", "each_sweep", "list_contents", "read_recording"]
