"""``pnneuron precision sweep``: what makes the clock precise."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pnneuron.io.text import PathLike
from pnneuron.reports.results import Report, Section, StudyResult
from pnneuron.studies.assays.fish import EOD_CV
from pnneuron.studies.precision import plan
from pnneuron.studies.precision.figures import series_figure
from pnneuron.sweeps.engine import model_identity, prepare_engine
from pnneuron.sweeps.outcomes import GLM_METHOD, effects, glm_section, glm_table
from pnneuron.sweeps.runner import call_study
from pnneuron.sweeps.study import Audit, Outcome, Results, Study

_METHOD = (
    "The output is the mean of the relays' spike times in each cycle. CVs are geometric means over the networks that "
    "locked, each network's being the median over its cells; floor_cv is the largest output CV of the same networks "
    "without noise. The unitary conductances and the current noise are assumptions, not measurements."
)
_LOGS = "CVs and the axes named ln are natural logarithms, so that a slope between two of them is an exponent."
_FITTED = ("output_cv", "output_accumulating_cv", "pacemaker_cv", "relay_cv")
_COMPARED = ("pacemaker_cv", "output_cv")
_AUDITED = [f"{name}_{end}" for name in _COMPARED for end in ("neuron", "error", "tolerance")]


def _means(done: pd.DataFrame, axes: list[str]) -> pd.DataFrame:
    """Return a row per setting, with the CVs of its locked networks."""
    locked = done["locked"].astype(bool)
    logs = np.log(done[list(plan.STAGES)].astype(float).where(locked)).join(done[axes])
    groups = done.assign(floor_cv=done["floor_cv"].where(locked), locked=locked).groupby(axes)
    table = groups.agg(networks=("locked", "size"), locked=("locked", "sum"), locked_cells=("locked_cells", "mean"))
    return table.join(np.exp(logs.groupby(axes).mean())).join(groups["floor_cv"].max()).reset_index()


def _fit(rows: pd.DataFrame, axes: list[str]) -> pd.DataFrame:
    """Fit the logarithms of the CVs of locked networks, which go as powers of size and noise, and locking itself."""
    logged = [name for name in axes if name != "cells" and rows[name].min() > 0]
    table = rows.assign(
        **{f"ln {name}": np.log(rows[name]) for name in logged}, locked=rows["locked"].astype(float) == 1
    )
    table = table.assign(**{f"ln {name}": np.log(rows[name].astype(float).where(table["locked"])) for name in _FITTED})
    predictors = [f"ln {name}" if name in logged else name for name in axes]
    outcomes = {f"ln {name}": Outcome() for name in _FITTED} | {"locked": Outcome(share=True)}
    return glm_table(table, predictors, outcomes).assign(series="*".join(axes))


def findings(results: Results) -> StudyResult:
    """Draw and fit each series, or the whole grid."""
    done, axes = results.done, [name for name in plan.AXES if name in results.done]
    varying = [name for name in axes if done[name].nunique() > 1]
    series = plan.series_of(results.spec.settings) if results.spec else []
    settings, locked = _means(done, axes), int(done["locked"].sum())
    sentences = [f"{locked:,} of {len(done):,} networks were locked."]
    sections, fits = [Section("Method", [_METHOD])], []
    if locked:
        best = settings.loc[settings["output_cv"].idxmin()]
        where = ", ".join(f"{name} {best[name]}" for name in varying)
        reached = f"{(settings['output_cv'] <= EOD_CV).sum()} of {len(settings)} settings reach the fish's CV"
        floor = f"{best['output_cv']:.2e}, against {best['floor_cv']:.1e} without noise"
        if where:
            floor += f" ({where})"
        sentences.append(f"The lowest output CV is {floor}. {reached}.")
    groups = [[name for name in group if name in varying] for group in series or [varying]]
    for group in filter(None, groups):
        others = [name for name in varying if name not in group]
        rows = results.table[(results.table[others] == pd.Series(plan.REFERENCE)[others]).all(axis="columns")]
        fits.append(_fit(rows, group))
        sentences.append(effects(fits[-1], "ln output_cv", f"Over {' and '.join(group)}, ln output_cv"))
        sections.append(_series_section(rows[rows["status"] == "ok"], group))
    tables = {"settings": settings}
    if fits:
        glm = tables["glm"] = pd.concat(fits, ignore_index=True)
        named = glm.assign(outcome=glm["outcome"] + " over " + glm["series"])
        sections.append(glm_section(named, f"{_LOGS} {GLM_METHOD}"))
    else:
        sections.append(Section("Results", tables={"The one setting": settings}))
    return StudyResult({"locked": locked}, tables, report=Report(sentences, sections))


def _series_section(rows: pd.DataFrame, axes: list[str]) -> Section:
    table = _means(rows, axes)
    figures: dict[str, Any] = {}
    for x, by in [(axes[0], axes[1:])] if len(axes) <= 2 else [(name, []) for name in axes]:
        pooled = " The other axes are pooled." if len(axes) > 2 else ""
        draw = partial(series_figure, _means(rows, [x, *by]), x, by[0] if by else None, plan.REFERENCE)
        figures["_".join([x, *by])] = draw, f"The CVs of locked networks against {x}.{pooled}"
    shown = table.rename(columns=lambda name: name.replace("_", " "))
    return Section(f"Over {' and '.join(axes)}", [], figures if table["locked"].any() else {}, {"By setting": shown})


def _agrees(table: pd.DataFrame) -> pd.Series:
    """Hold only locked networks to the tolerance, since the others magnify any difference."""
    close = [table[f"{name}_error"].abs() <= table[f"{name}_tolerance"] for name in _COMPARED]
    return table["same_locking"] & ((close[0] & close[1]) | ~table["locked_neuron"].astype("boolean"))


PRECISION = Study(
    name="precision",
    title="The precision of the pacemaker nucleus under noise",
    axes=plan.AXES,
    job=plan.run_job,
    findings=findings,
    settings=plan.SETTINGS,
    defaults=plan.DEFAULTS,
    presets=plan.PRESETS,
    check=plan.check,
    feasible=plan.feasible,
    prepare=prepare_engine,
    identity=lambda settings: model_identity(plan.MODELS),
    cost=plan.job_seconds,
    outcomes={name: Outcome(share=name == "locked") for name in plan.COLUMNS},
    audit=Audit(
        plan.audit_job,
        ["locked_neuron", "same_locking", *_AUDITED],
        _agrees,
        "over the same first cycles both lock or neither does, and if they do their CVs are within 3%, plus three "
        "standard errors of so short a run.",
        "on NEURON at 16 µm for up to 200 cycles",
    ),
)


def run_precision_sweep(
    spec: PathLike | Mapping[str, Any] | None,
    out: PathLike,
    *,
    preset: str | None = None,
    engine: str | None = None,
    **options: Any,
) -> StudyResult:
    """Run or resume ``pnneuron precision sweep``. The result has the tables ``results``, ``settings`` and ``glm``.

    The arguments are those of `run_grid`, with the presets ``quick`` and ``full``, and a spec such as
    ``{"cycles": 500, "axes": {"np": [20, 40], "channel_noise": [5, 20]}}``. The default engine is the fast one.
    """
    return call_study(PRECISION, spec, out, preset, {"engine": engine}, **options)
