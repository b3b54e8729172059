"""Find nrnivmodl and a compiler for the NEURON that this Python imports."""

import importlib.util
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

from pnneuron.errors import WorkError

_INSTALL = (
    "install it with 'apt install g++ make' (Debian, Ubuntu), 'dnf install gcc-c++ make' (Fedora) "
    "or 'xcode-select --install' (macOS)"
)
_COMPILERS = {"CXX": ("a C++ compiler", ("g++", "clang++", "c++")), "CC": ("a C compiler", ("gcc", "clang", "cc"))}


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
