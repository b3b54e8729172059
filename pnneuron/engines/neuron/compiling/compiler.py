"""Find nrnivmodl and a compiler, and compile NMODL. The per-user cache spares the work, but a run can do without it."""

import hashlib
import importlib.util
import logging
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pnneuron.cache import best_effort_lock
from pnneuron.errors import WorkError
from pnneuron.paths import cache_dir

_INSTALL = (
    "install it with 'apt install g++ make' (Debian, Ubuntu), 'dnf install gcc-c++ make' (Fedora) "
    "or 'xcode-select --install' (macOS)"
)
_COMPILERS = {"CXX": ("a C++ compiler", ("g++", "clang++", "c++")), "CC": ("a C compiler", ("gcc", "clang", "cc"))}


class CompileError(WorkError):
    """nrnivmodl ran and failed. `log` is all that it printed."""

    log = ""


def libraries(texts: Mapping[str, str], neuron_build: str) -> Generator[Path, None, None]:
    """Yield shared libraries of the NMODL `texts` until one loads: the cache's, then a fresh one in two places."""
    key = _digest(repr((neuron_build, sys.platform, platform.machine(), platform.libc_ver(), sorted(texts.items()))))
    stem = cache_dir() / "mechanisms" / f"libnrnmech-{key}"
    with ExitStack() as folder:
        fresh: list[Path] = []
        if not (cached := _intact(stem)):
            with best_effort_lock(stem.with_suffix(".lock"), until=lambda: _intact(stem)):
                if not (cached := _intact(stem)):
                    fresh = _make(texts, stem, folder)
        if cached:
            yield cached
            fresh = _make(texts, stem, folder)
            with suppress(OSError):
                cached.unlink()
        yield from fresh


def _digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:20]


def _intact(stem: Path) -> Path | None:
    """Return a cached library whose contents match the digest in its name. Loading a cut one can kill Python."""
    with suppress(OSError):
        for library in sorted(stem.parent.glob(f"{stem.name}-*.so")):
            with suppress(OSError):
                if library.stem.endswith(_digest(library.read_bytes())):
                    return library
                library.unlink()
    return None


def _make(texts: Mapping[str, str], stem: Path, folder: ExitStack) -> list[Path]:
    """Compile in a scratch folder that lasts as long as `folder`. Return the cache's copy, if any, and the build."""
    try:
        scratch = folder.enter_context(scratch_folder())
        built = _compile(texts, scratch)
    except CompileError:
        raise
    except (WorkError, OSError) as error:
        raise WorkError(f"{error} (the cache, {stem.parent}, holds no usable build)") from error
    partial = stem.with_suffix(f".{scratch.name}")
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(built, partial)
        return [partial.replace(f"{stem}-{_digest(built.read_bytes())}.so"), built]
    except OSError as error:
        logging.getLogger("pnneuron").warning(
            f"The compiled mechanisms cannot be kept in {stem.parent} ({error.strerror or error}), so each process "
            "compiles them again; set PNNEURON_CACHE to a folder you can write to."
        )
        with suppress(OSError):
            partial.unlink()
        return [built]


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Make a temporary folder whose path make can handle."""
    places = ["/tmp", "/var/tmp", str(cache_dir())]
    with suppress(OSError):
        places.insert(0, tempfile.gettempdir())
    for place in dict.fromkeys(filter(re.compile(r"[\w/.+-]+").fullmatch, places)):
        try:
            folder = tempfile.TemporaryDirectory(prefix="pnneuron-", dir=place, ignore_cleanup_errors=True)
        except OSError:
            continue
        with folder as path:
            yield Path(path)
        return
    raise WorkError("there is nowhere to compile; set TMPDIR to a folder you can write to, with no space in its path")


def _compile(texts: Mapping[str, str], scratch: Path) -> Path:
    script, environment = nrnivmodl(scratch)
    for name, text in texts.items():
        (scratch / f"{name}.mod").write_text(text, encoding="utf-8")
    done = subprocess.run(
        [script], cwd=scratch, env=environment, stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
    built = [*scratch.glob("*/libnrnmech.so"), *scratch.glob("*/libnrnmech.dylib")]
    if built and not done.returncode:
        return built[0]
    log = re.sub(r"\x1b\[[\d;]*[mK]", "", (done.stdout + done.stderr).decode(errors="replace"))
    cause = next((line for line in log.splitlines() if re.search(r"(?i)\berror\b", line)), f"exit {done.returncode}")
    message = f"nrnivmodl failed in {scratch.parent} ({cause.strip()})"
    with suppress(OSError):
        kept = cache_dir() / "mechanisms" / "failed-build.log"
        kept.write_text(log, encoding="utf-8")
        message += f"; its whole output is in {kept}"
    error = CompileError(message)
    error.log = log
    raise error


def program(name: str, scratch: Path) -> tuple[Path, dict[str, str]]:
    """Return one of NEURON's programs and its environment. Both may lead through `scratch`, which has no space."""
    environment = {key: value for key, value in os.environ.items() if key not in ("MAKEFLAGS", "MFLAGS")}
    wheel = _package() / ".data"
    if (wheel / "bin" / name).exists():
        # The wheel's launchers need perl and a shared libpython, and both they and its makefile break on a
        # space in the install path. Calling the program itself, through a link, needs none of that.
        home = scratch / "nrn"
        if not home.exists():
            home.symlink_to(wheel)
        return home / "bin" / name, environment | {"NRNHOME": str(home), "NEURONHOME": str(home / "share" / "nrn")}
    found = shutil.which(name, path=str(Path(sys.executable).parent)) or shutil.which(name)
    if not found:
        raise WorkError(f"{name} was not found; put the bin folder of your NEURON installation on PATH")
    return Path(found), environment


def nrnivmodl(scratch: Path) -> tuple[Path, dict[str, str]]:
    """Return the `program` that compiles mechanisms, with a compiler that exists."""
    if not shutil.which("make"):
        raise WorkError(f"compiling the NEURON mechanisms needs make, which is not on PATH; {_INSTALL}")
    script, environment = program("nrnivmodl", scratch)
    makefile = script.resolve().with_name("nrnmech_makefile")
    rules = makefile.read_text(errors="replace") if makefile.is_file() else ""
    for variable, (what, usual) in _COMPILERS.items():
        # Conda and cluster builds name the compiler that matches their libraries. A wheel names one that only
        # its maker had.
        built_with = re.search(rf"^\s*{variable}\s*=\s*(\S+)", rules, re.MULTILINE)
        if chosen := environment.pop(variable, "").strip():
            if not shutil.which(shlex.split(chosen)[0]):
                raise _lacking(what, f"{variable}={chosen} was not found")
            environment[variable] = chosen
        elif built_with and not shutil.which(built_with[1]):
            if not (found := next(filter(shutil.which, usual), None)):
                raise _lacking(what, f"none of {', '.join(usual)} is on PATH")
            environment[variable] = found
    return script, environment


def _package() -> Path:
    spec = importlib.util.find_spec("neuron")
    return Path(spec.origin if spec and spec.origin else "").parent


def _lacking(what: str, missing: str) -> WorkError:
    return WorkError(f"compiling the NEURON mechanisms needs {what}, and {missing}; {_INSTALL}")
