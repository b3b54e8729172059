"""Make our mechanisms available in the process's one NEURON session."""

import os
import threading
from collections.abc import Mapping
from contextlib import closing
from functools import cache
from typing import Any

from pnneuron.engines.neuron.compiling import global_rates
from pnneuron.engines.neuron.compiling.compiler import libraries
from pnneuron.engines.neuron.compiling.shipped import RELEASED, mechanism_sources
from pnneuron.errors import WorkError
from pnneuron.model.nmodl import fingerprint
from pnneuron.paths import cache_dir
from pnneuron.progress import untimed

_LOADING = threading.RLock()
_unavailable: dict[str, str] = {}


def load_mechanisms() -> Any:
    """Make pnneuron's NMODL mechanisms available in this process, and return NEURON's ``h``.

    They are compiled at first use into a per-user cache. Any that NEURON already has, from a
    ``./x86_64`` say, are kept, also if they are those of an earlier release. Calling this again does nothing.

    Raises
    ------
    WorkError
        If there is no compiler, or NEURON holds a different mechanism under one of our names.
    """
    with _LOADING:
        return _loaded()


def available(name: str) -> bool:
    """Tell whether our mechanism `name` is loaded. One is not beside a ``./x86_64`` of 0.1.0 and no compiler."""
    load_mechanisms()
    return name not in _unavailable


def require(name: str) -> None:
    """Raise the reason why our mechanism `name` is not `available`, if it is not."""
    if not available(name):
        raise WorkError(f"{name} is not among the compiled mechanisms that NEURON found, and {_unavailable[name]}")


@cache
def _loaded() -> Any:
    if "DISPLAY" not in os.environ:
        os.environ.setdefault("NEURON_MODULE_OPTIONS", "-nogui")
    from neuron import h

    present, missing = loaded_sources(h), {}
    for file, text in mechanism_sources().items():
        name = file.removesuffix(".mod")
        accepted = {fingerprint(text), *(files.get(name) for files in RELEASED.values())}
        if name not in present:
            missing[name] = text
        elif present[name] and fingerprint(present[name]) not in accepted:
            raise WorkError(
                f"NEURON has loaded a {name} that differs from pnneuron's, probably from a compiled folder such as "
                "./x86_64; rename yours, or write ours there with 'pnneuron mechanisms' and run nrnivmodl again"
            )
    try:
        if missing:
            load_sources(h, missing)
    except WorkError as error:
        # A folder that was complete for release 0.1.0 has to run where there is no compiler.
        if missing.keys() & RELEASED["0.1.0"].keys():
            raise
        _unavailable.update(dict.fromkeys(missing, str(error)))
    global_rates.install(h)
    return h


@cache
def load_source(name: str, text: str) -> None:
    """Compile and load the mechanism `name` from its NMODL `text`, unless NEURON has it already."""
    with _LOADING:
        h = load_mechanisms()
        present = loaded_sources(h).get(name)
        if present is None:
            load_sources(h, {name: text})
        # The generated channels in an export of 0.2.0 lack only their lock.
        elif fingerprint(present) not in (fingerprint(text), fingerprint(text.replace("PROTECT ", ""))):
            raise WorkError(f"NEURON has loaded another {name}, probably from a compiled folder such as ./x86_64")


def load_sources(h: Any, texts: Mapping[str, str]) -> None:
    """Compile NMODL `texts`, keyed by the names of their mechanisms, and load them."""
    # One version built in two ways, as a wheel and by conda say, has two binary interfaces.
    with untimed(), closing(libraries(texts, f"{h.nrnversion()} {h.nrnversion(6)}")) as candidates:
        for library in candidates:
            try:
                if h.nrn_load_dll(str(library)):
                    return
            except RuntimeError as error:
                raise WorkError(f"NEURON refused {', '.join(texts)}: {' '.join(str(error).split())}") from error
    raise WorkError(
        f"NEURON could not load {', '.join(texts)}, even freshly compiled; its reason is printed above. If programs "
        f"may not run from {cache_dir()}, set PNNEURON_CACHE to another folder"
    )


def loaded_sources(h: Any) -> dict[str, str]:
    """Return the NMODL of each mechanism that NEURON holds, by name."""
    found, name = {}, h.ref("")
    for kinds in (h.MechanismType(0), h.MechanismType(1)):
        for i in range(int(kinds.count())):
            kinds.select(i)
            kinds.selected(name)
            found[name[0]] = kinds.code()
    return found
