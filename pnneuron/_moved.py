"""The module names of earlier releases, which users' pickles hold. Each leads to the module that has its contents."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "analysis.alignment": "analysis.chirp",
    "assays": "studies.assays",
    "assays.report": "studies.assays.run",
    "dynamics.bifurcation": "studies.bifurcation",
    "dynamics.steady": "dynamics.settling",
    "engines.fast.mesh": "engines.mesh",
    "plots": "reports",
    "plots.activity": "reports.activity",
    "plots.grid": "reports.grid",
    "plots.network": "reports.network",
    "results": "reports.results",
    "studies.lucas.figures": "studies.lucas.run",
    "studies.lucas.protocol": "dynamics.settling",
    "studies.lucas.sweep_figures": "studies.lucas.sweep",
    "studies.phase.figures": "studies.phase.response",
    "studies.phase.pairs": "studies.phase.response",
    "studies.shifman.figures": "studies.shifman.run",
    "studies.shifman.recorded_figures": "studies.shifman.washout",
    "studies.williams.figures": "studies.williams.run",
    "studies.williams.sweep_figures": "studies.williams.sweep",
}


class _Finder:
    """Imports a former name as a module of its own, whose attributes are those of the present one."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, former = name.partition(".")
        if package != __package__ or former not in MOVED:
            return None
        return ModuleSpec(name, self, origin=f"{package}.{MOVED[former]}", is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave that to Python."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ and module.__spec__.origin
        present = vars(importlib.import_module(module.__spec__.origin))
        vars(module).update({name: value for name, value in present.items() if not name.startswith("__")})


def install() -> None:
    """Let the former names be imported."""
    sys.meta_path.append(_Finder())
