"""Test the lowest versions that setup.cfg allows, without and with the extras. It needs uv and a compiler.

python checks/lowest_versions.py [PYTHON]    # by default python3.10, the oldest supported
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ["pytest>=8", "hypothesis>=6.100", "psutil>=6"]
# For each installation: what to install, what must import (the tests skip what does not), and the tests.
CASES = [
    (
        ["."],
        "neuron, numba",
        "stats/test_glm.py topology reports dynamics/test_bifurcation.py engines/test_closed_forms.py "
        "io/test_tables.py io/test_morphology.py sweeps/test_spec.py sweeps/test_stats.py test_cache.py",
    ),
    (
        [".[recordings,morphology,cluster,mpi,ml,notebooks]", "mpich>=4.2"],
        "h5py, igor2, neo, nixio, openpyxl, pynwb, soundfile, dask_jobqueue, mpi4py, sklearn, ipywidgets",
        "io/test_recording_formats.py io/test_recordings.py io/test_stated.py stats/test_anova_and_predictors.py "
        "sweeps/test_executors.py",
    ),
]


def main(base: str = "python3.10") -> None:
    """Stop at the first installation, import or test that fails."""
    for wanted, modules, tests in CASES:
        with tempfile.TemporaryDirectory() as scratch:
            python = f"{scratch}/venv/bin/python"
            commands = [
                ["uv", "venv", "--python", base, f"{scratch}/venv"],
                ["uv", "pip", "install", "--python", python, "--resolution", "lowest-direct", *wanted, *TOOLS],
                [python, "-c", f"import {modules}"],
                [python, "-m", "pytest", "-q", *(f"tests/{name}" for name in tests.split())],
            ]
            if "notebooks" in wanted[0]:
                commands.append([f"{scratch}/venv/bin/jupyter-execute", "notebooks/1-first-steps.ipynb"])
            path = f"{scratch}/venv/bin{os.pathsep}{os.environ['PATH']}"
            environment = os.environ | {"PATH": path, "PNNEURON_CACHE": f"{scratch}/cache"}
            for command in commands:
                subprocess.run(command, cwd=ROOT, env=environment, check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
