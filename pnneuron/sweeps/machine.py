"""What a run learns from the machine it is on: its cores, its packages, and whether MPI launched it."""

import math
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from pnneuron._version import __version__

_PACKAGES = ("pnneuron", "python", "neuron", "numba", "numpy", "scipy", "networkx", "pandas", "statsmodels")


def usable_cores() -> int:
    """Count the cores that the affinity and every enclosing cgroup allow."""
    from loky import cpu_count

    # loky reads only the root cgroup's quota. Under systemd and SLURM a job's is on a nested one.
    return min([cpu_count(), *cgroup_quotas(Path("/"))])


def cgroup_quotas(root: Path) -> Iterator[int]:
    """Yield the quota, in cores, of this process's cgroup and of each one above it that has a quota."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 2 names no controllers.
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):
                folder = root / "sys/fs/cgroup" / controllers / level
                quota, period = (int(word) for name in files for word in (folder / name).read_text().split())
                if quota > 0:
                    yield math.ceil(quota / period)


def installed_versions() -> dict[str, str]:
    """Return the version of each package that matters and is installed here, without importing it."""
    from importlib import metadata

    found = {"pnneuron": __version__, "python": platform.python_version()}
    versions = {}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = found.get(name) or metadata.version(name)
    return versions


def is_installed(path: Path) -> bool:
    """Tell whether a file or folder belongs to Python or an installed package, and so is not the user's own."""
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(Path(os.__file__).parent)


def is_users_file(file: str) -> bool:
    """Tell whether a file of code is the user's: not Python's, an installed package's or ours."""
    path = Path(file).absolute()
    return not (is_installed(path) or path.is_relative_to(Path(__file__).parents[1]) or file.startswith("<frozen"))


def find_module(name: str) -> ModuleSpec | None:
    """Find a module on disk as a new process would, without importing it or its packages."""
    first, *rest = name.split(".")
    spec = next(filter(None, (finder.find_spec(first, None) for finder in sys.meta_path)), None)
    for part in rest:
        if spec is None or spec.submodule_search_locations is None:
            return None
        # By its last name alone, or a folder with no __init__.py would look for its parent in sys.modules.
        spec = PathFinder.find_spec(part, list(spec.submodule_search_locations))
    return spec


def under_mpi_launcher() -> bool:
    """Tell whether this is rank 0 of ``python -m mpi4py.futures``."""
    return any(argument.endswith("mpi4py.futures") for argument in sys.orig_argv)


def keep_neuron_out_of_mpi() -> None:
    """NEURON joins MPI when imported beside mpi4py, and would wait for ever for ranks that never import it."""
    if under_mpi_launcher():
        os.environ["NEURON_INIT_MPI"] = "0"
