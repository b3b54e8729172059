"""Numba's compiler and cache, set up for read-only installs and for many processes at once."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from pnneuron.cache import best_effort_lock
from pnneuron.model.synapses import BLOCK_PER_MV, LIFETIME
from pnneuron.paths import cache_dir
from pnneuron.progress import untimed

# Nothing in the kernel allocates, and counting references to its arrays would cost more than its arithmetic.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "nogil": True}

# Several times what a compilation takes, on a busy machine too.
_PATIENCE_S = 120.0


def _folder() -> Path | None:
    """Return a writable cache folder named for the sources, since Numba watches only one file of them."""
    here = Path(__file__).parent
    others = ("../__init__.py", "../arrays.py", "../../watch.py", "../../../model/noise.py")
    sources = b"".join(file.read_bytes() for file in [*sorted(here.glob("*.py")), *map(here.joinpath, others)])
    constants = repr((numba.__version__, BLOCK_PER_MV, LIFETIME)).encode()
    folder = cache_dir() / "kernels" / hashlib.sha256(sources + constants).hexdigest()[:20]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


_FOLDER = _folder()


class _ForgivingCache(FunctionCache):
    """A damaged or full cache costs a compilation, and no more."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        super().__init__(function)
        # Numba would keep a copy for each place where the same sources are installed.
        self._cache_file = IndexDataCacheFile(str(folder), self._impl.filename_base, folder.name)

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        with suppress(Exception):
            super().save_overload(*args)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a part of the kernel into its callers."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, with a cache if there is anywhere to write one."""
    before = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(_FOLDER or "")  # type: ignore[attr-defined]
    try:
        compiled = numba.njit(**_OPTIONS)(function)
        if _FOLDER:
            with suppress(OSError, RuntimeError):
                compiled._cache = _ForgivingCache(function, _FOLDER)
        return compiled
    finally:
        numba.config.CACHE_DIR = before  # type: ignore[attr-defined]


@contextmanager
def compiling(function: Any) -> Iterator[None]:
    """Let one process at a time make its first call of `function`, so that only the first compiles it."""
    if function.overloads:
        yield
        return
    with untimed(), best_effort_lock(_FOLDER / "lock", patience=_PATIENCE_S) if _FOLDER else nullcontext():
        yield
