import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pnneuron.engines.neuron.compiling import compiler
from pnneuron.engines.neuron.compiling.compiler import scratch_folder
from pnneuron.engines.neuron.compiling.shipped import mechanism_sources


@pytest.fixture(scope="session")
def tool():
    """Run one of NEURON's programs in a folder, and return all that it prints.

    The launchers that pip installs break where the environment's path has a space, so they are passed by.
    """

    def run(folder, name, *arguments):
        program, environment = compiler.nrnivmodl(links) if name == "nrnivmodl" else compiler.program(name, links)
        if "-coreneuron" in arguments and "NRNHOME" in environment and " " in str(program.resolve()):
            copy = copy_of(Path(environment["NRNHOME"]).resolve(), links)
            program, environment["NRNHOME"] = copy / "bin" / name, str(copy)
        if home := environment.get("NRNHOME"):
            environment |= {"CORENRNHOME": home, "NMODLHOME": home, "MODLUNIT": f"{home}/share/nrn/lib/nrnunits.lib"}
        if name == "nmodl" or "-coreneuron" in arguments:
            environment |= translator_environment(home, links)
        if name == "nrniv" and not {"-python", "-nopython"} & set(arguments):
            arguments = ("-nopython", *arguments)
        options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run([program, *arguments], cwd=folder, env=environment, text=True, **options)
        assert done.returncode == 0, done.stdout
        return done.stdout

    with scratch_folder() as links:
        yield run


def copy_of(home, links):
    """CoreNEURON's build follows links back to the path with the space, so it needs a real copy."""
    copy = links / "site" / "neuron" / home.name
    if not copy.exists():
        shutil.copytree(home, copy, symlinks=True)
        for libraries in home.parents[1].glob("*.libs"):
            (copy.parents[1] / libraries.name).symlink_to(libraries)
    return copy


def translator_environment(home, links):
    """What the launcher would tell CoreNEURON's translator, which embeds Python."""
    library = pytest.importorskip("find_libpython").find_libpython()
    if not library:
        pytest.skip("CoreNEURON's translator needs a Python with a shared library")
    # Its makefile passes the path through a shell unquoted.
    folders = {links / f"path{i}": Path(folder).absolute() for i, folder in enumerate(sys.path)}
    for link, folder in folders.items():
        if not link.is_symlink():
            link.symlink_to(folder)
    return {
        "NMODL_PYLIB": library,
        "CORENRN_PYTHONEXE": sys.executable,
        "CORENRN_PERLEXE": shutil.which("perl") or "",
        "PYTHONPATH": os.pathsep.join([f"{home}/lib", *map(str, folders)]),
    }


@pytest.fixture(scope="session")
def compiled(tool):
    """A folder in which a user has run ``pnneuron mechanisms --copy`` and nrnivmodl."""
    with scratch_folder() as folder:
        for name, text in mechanism_sources().items():
            (folder / name).write_text(text)
        tool(folder, "nrnivmodl")
        yield folder
