"""The size and density grid as a study."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pnneuron.io.text import PathLike
from pnneuron.studies.ilies import plan
from pnneuron.studies.ilies.network import MODEL
from pnneuron.studies.ilies.report import findings
from pnneuron.sweeps.engine import SOLVER_SETTINGS
from pnneuron.sweeps.runner import call_study
from pnneuron.sweeps.study import Audit, Results, Study
from pnneuron.topology.nucleus import is_feasible

_LOCKED_HZ, _MEDIAN_HZ = 0.5, 1.0


def _agrees(audit: pd.DataFrame) -> pd.Series:
    every_cell, most_cells = audit["max_error_hz"] <= _LOCKED_HZ, audit["median_error_hz"] < _MEDIAN_HZ
    close = every_cell.where(audit["locked_neuron"].astype(float) == 1, most_cells)
    return close & (audit["synchronized"].astype(float) == audit["synchronized_neuron"].astype(float))


def _with_engine(results: Results) -> pd.DataFrame:
    return results.table.assign(engine=results.spec.settings["engine"] if results.spec else None)


GRID = Study(
    name="ilies",
    title="Size and density of the pacemaker nucleus",
    axes=plan.AXES,
    job=plan.run_job,
    findings=findings,
    settings={**SOLVER_SETTINGS, "duration": float},
    defaults=plan.DEFAULTS,
    presets=plan.PRESETS,
    check=plan.check,
    model=lambda settings: MODEL,
    cost=plan.job_seconds,
    feasible=lambda values: is_feasible(*(values[name] for name in plan.STRUCTURE)),
    columns=plan.COLUMNS,
    table=_with_engine,
    audit=Audit(
        plan.audit_job,
        ("synchronized_neuron", "network_frequency_neuron", "locked_neuron", "median_error_hz", "max_error_hz"),
        _agrees,
        f"the same verdict, and every cell within {_LOCKED_HZ} Hz if the network is locked, "
        f"or else a median error under {_MEDIAN_HZ:g} Hz.",
    ),
)


def run_grid(
    spec: PathLike | Mapping[str, Any] | None,
    out: PathLike,
    *,
    preset: str | None = None,
    engine: str | None = None,
    audit: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Run or resume a size and density grid, as ``python -m pnneuron.grid`` does, and return its results.

    Parameters
    ----------
    spec : path, mapping or None
        A TOML spec, or a mapping of the same shape: ``{"replicates": 2, "axes": {"np": [10, 20]}}``.
    out : path
        The folder for the records, ``results.csv``, ``glm.csv`` and ``report.html``.
    preset : {"quick", "paper"}, optional
        Gives whatever the spec does not.
    engine : {"neuron", "fast"}, optional
        Overrides the spec's.
    audit : int
        Rerun this many jobs on NEURON at 1 µm.
    **options
        ``workers``, ``timeout``, ``retry_failed``, ``shard=(i, n)``, ``scheduler``, ``progress``,
        ``figure_format``, or an ``executor`` from `concurrent.futures`.

    Returns
    -------
    DataFrame
        A row per job. Failed jobs raise nothing: check the ``status`` column.
    """
    return call_study(GRID, spec, out, preset, {"engine": engine}, audit=audit, **options).tables["results"]
