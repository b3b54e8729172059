"""The one lock, on the per-user cache and on sweep folders. It only spares work, so none is needed for a run."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

PATIENCE_S = 30.0


@contextmanager
def best_effort_lock(
    path: Path, *, until: Callable[[], object] = bool, patience: float | None = None
) -> Iterator[bool | None]:
    """Hold the lock file `path` and yield True; or False if it stays another's, or None where no lock can be had.

    The wait ends after `patience` seconds, or once `until` returns something true. The block must be right without
    the lock: publish each file whole, by a rename.
    """
    deadline = time.monotonic() + (PATIENCE_S if patience is None else patience)
    with ExitStack() as opened:
        # Not filelock: where flock is unsupported it falls back on a marker file, which outlives a killed holder.
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            # Another user's lock file can still be locked through reading.
            theirs = path.exists() and not os.access(path, os.W_OK)
            descriptor = os.open(path, os.O_RDONLY if theirs else os.O_RDWR | os.O_CREAT, 0o666)
            opened.callback(os.close, descriptor)
            while not (held := _take(descriptor)) and time.monotonic() < deadline and not until():
                time.sleep(0.02)
        except (OSError, ImportError):
            held = None
        yield held


def _take(descriptor: int) -> bool | None:
    import fcntl  # Windows has none.

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
