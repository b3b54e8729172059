import os
import platform
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import pnneuron as pn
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


def copy_library(texts, target):
    """Put nrnivmodl's build of some NMODL at `target`. The cache spares compiling what a run has compiled."""
    h = pn.load_mechanisms()
    target.parent.mkdir(parents=True, exist_ok=True)
    with closing(compiler.libraries(texts, f"{h.nrnversion()} {h.nrnversion(6)}")) as libraries:
        shutil.copy(next(libraries), target)


@pytest.fixture(scope="session")
def compiled():
    """A folder as ``pnneuron mechanisms --copy`` and nrnivmodl leave it."""
    with scratch_folder() as folder:
        for name, text in mechanism_sources().items():
            (folder / name).write_text(text)
        texts = {name.removesuffix(".mod"): text for name, text in mechanism_sources().items()}
        # NEURON 8.2 looks in .libs.
        for place in (folder / platform.machine(), folder / platform.machine() / ".libs"):
            copy_library(texts, place / ("libnrnmech.dylib" if sys.platform == "darwin" else "libnrnmech.so"))
        yield folder


@pytest.fixture(scope="session")
def run_export(tool, compiled):
    """Run an exported folder under nrniv, without Python, on builds of the mod files that it holds."""

    def run(folder):
        shutil.copytree(compiled / platform.machine(), folder / platform.machine())
        shipped, loads = mechanism_sources(), []
        for file in sorted(folder.glob("*.mod")):
            text = file.read_text("utf-8")
            if file.name in shipped:
                assert text == shipped[file.name]
            else:
                copy_library({file.stem: text}, file.with_suffix(".so"))
                loads += ["-c", f'{{ nrn_load_dll("./{file.stem}.so") }}']
        printed = tool(folder, "nrniv", *loads, "init.hoc")
        assert "near line" not in printed, printed

    return run
