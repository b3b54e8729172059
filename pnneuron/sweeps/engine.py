"""What the sweeps of a model share: the engine as a setting, its cost and its floor, and the model's identity."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pnneuron.analysis.cycles import period_cv
from pnneuron.engines import Solver, prepare, simulate
from pnneuron.engines.run import NEURON_SEGMENT_UM
from pnneuron.errors import InputError, WorkError, collected_warnings
from pnneuron.model import Network
from pnneuron.sweeps.spec import Spec

SOLVER_SETTINGS: dict[str, type] = {"engine": str, "segment_length": float, "dt": float, "atol": float}
_SETTLING_CYCLES = 30
_solver = lru_cache(maxsize=64)(Solver)
# Release 0.1.0 listed these at their defaults too.
_ALWAYS_LISTED = {"rate_factor", "resistivity", "capacitance", "bias", "g_min", "slope"}
# Release 0.2.0 knew the precision sweep's models by a digest of their repr. They keep it while they are those models.
_RELEASED = {"15d36565b60c": {"form": "47e7334c096f"}}


def solver_of(settings: Mapping[str, Any]) -> Solver:
    """Return the solver that a spec's settings describe."""
    return _solver(**{name: settings[name] for name in SOLVER_SETTINGS if settings.get(name) is not None})


def with_solver(spec: Spec) -> Spec:
    """Write out the engine's defaults, so that the manifest holds them and naming one changes nothing."""
    solver = solver_of(spec.settings).resolved()
    settings = {**spec.settings, **{name: getattr(solver, name) for name in SOLVER_SETTINGS}}
    return replace(spec, settings={name: x for name, x in settings.items() if x is not None})


def prepare_engine(settings: Mapping[str, Any]) -> None:
    """Compile what the settings' engine needs."""
    prepare(settings["engine"])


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


def model_identity(model: Any) -> dict[str, Any]:
    """Return a model's numbers by dotted name, and under ``form`` a digest of the rest: powers, kinds, tables.

    A field at its default is left out, so one that a later release adds refuses no older folder.
    """
    fields = dict(_fields(model, ""))
    numbers = {name: x for name, x in fields.items() if isinstance(x, float) and not name.endswith(".position")}
    form = {name: x for name, x in fields.items() if name not in numbers}
    return _RELEASED.get(_digest(fields), numbers | {"form": _digest(form)})


def _digest(fields: Mapping[str, Any]) -> str:
    texts = sorted((name, repr(value)) for name, value in fields.items())
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:12]


def _fields(part: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Take a model apart, down to plain data."""
    members: Mapping[Any, Any]
    if dataclasses.is_dataclass(part):
        members = {field.name: getattr(part, field.name) for field in dataclasses.fields(part) if _counts(part, field)}
    elif isinstance(part, Mapping | tuple):
        members = part if isinstance(part, Mapping) else dict(enumerate(part))
    else:
        raise TypeError(f"a model's identity cannot hold {prefix[:-1]}, which is a {type(part).__name__}")
    for name, value in members.items():
        if _is_plain(value):
            yield f"{prefix}{name}", value
        elif isinstance(value, tuple) and all(hasattr(child, "name") for child in value):
            yield f"{prefix}{name}", [child.name for child in value]
            yield from _fields({child.name: child for child in value}, prefix)
        else:
            yield from _fields(value, f"{prefix}{name}.")


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, str | int | float | None)


def _counts(part: Any, field: dataclasses.Field[Any]) -> bool:
    return field.name != "name" and (field.name in _ALWAYS_LISTED or not is_default(field, getattr(part, field.name)))


def is_default(field: dataclasses.Field[Any], value: Any) -> bool:
    """Tell whether a field of the model has its default. An array never has."""
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    return not isinstance(value, np.ndarray) and bool(value == default)
