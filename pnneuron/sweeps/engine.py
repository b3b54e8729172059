"""The engine as a sweep's setting: its defaults, the cost of a run, and its floor of precision."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pnneuron.analysis.cycles import period_cv
from pnneuron.engines import Solver, simulate
from pnneuron.engines.run import NEURON_SEGMENT_UM
from pnneuron.errors import InputError, WorkError, collected_warnings
from pnneuron.model import Network
from pnneuron.sweeps import Spec

SOLVER_SETTINGS: dict[str, type] = {"engine": str, "segment_length": float, "dt": float, "atol": float}
_SETTLING_CYCLES = 30
_solver = lru_cache(maxsize=64)(Solver)


def solver_of(settings: Mapping[str, Any]) -> Solver:
    """Return the solver that a spec's settings describe."""
    return _solver(**{name: settings[name] for name in SOLVER_SETTINGS if settings.get(name) is not None})


def with_solver(spec: Spec) -> Spec:
    """Write out the engine's defaults, so that the manifest holds them and naming one changes nothing."""
    solver = solver_of(spec.settings).resolved()
    settings = {**spec.settings, **{name: getattr(solver, name) for name in SOLVER_SETTINGS}}
    return replace(spec, settings={name: x for name, x in settings.items() if x is not None})


def seconds(solver: Solver, duration: float, cells: float, junctions: float, cable_um: float = 0) -> float:
    """Estimate a run's time on one core. The rates were measured on the hardware named in docs/engines.md."""
    if solver.engine == "fast":
        steps = duration / (solver.dt or 1)
        return 0.003 + junctions * 3e-6 + steps * (2e-7 + cells * (7e-9 if cable_um else 4e-9) + junctions * 1e-9)
    segments = cells + cable_um / (solver.segment_length or NEURON_SEGMENT_UM)
    return 0.01 + duration * (0.004 + segments * 5e-5 + junctions * 5e-5)


def precision_floor(lone: Network, spec: Spec | None) -> tuple[str, dict[str, float]]:
    """Run one noiseless pacemaker, whose true spread is 0, on a sweep's solver. Return a sentence and the figures."""
    cause = "These cells have no noise, so once locked and settled, their spread from cycle to cycle is solver error."
    train = np.empty(0)
    if spec is not None:
        try:
            with collected_warnings():
                train = simulate(lone, solver_of(spec.settings)).spikes[0][_SETTLING_CYCLES:]
        except (InputError, WorkError):
            pass  # A report can be redone where the engine does not run.
    if len(train) < 10:
        return f"{cause} That floor could not be measured for these results.", {}
    iqr, cv = float(np.ptp(np.percentile(1000 / np.diff(train), [25, 75]))), float(period_cv(train))
    floor = f"With this sweep's solver a lone pacemaker shows an IQR of {iqr:.2g} Hz and a period CV of {cv:.1e}"
    return f"{cause} {floor}: values near that floor are not the model's.", {"floor_iqr_hz": iqr, "floor_cv": cv}
