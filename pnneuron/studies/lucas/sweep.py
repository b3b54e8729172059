"""``pnneuron chirp sweep``: the paper's figures 8 and 9."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from pnneuron.io.text import PathLike
from pnneuron.model import Network, lucas
from pnneuron.reports.report import Section
from pnneuron.reports.results import StudyResult
from pnneuron.stats.silence import without_silent
from pnneuron.studies.lucas import plan
from pnneuron.studies.lucas.measure import METRICS, RESPONSE_COLUMNS
from pnneuron.studies.lucas.network import CELLS, REST_MV
from pnneuron.studies.lucas.sweep_figures import metrics_figure, recovery_figure
from pnneuron.sweeps.engine import precision_floor
from pnneuron.sweeps.runner import call_study
from pnneuron.sweeps.study import Findings, Results, Study

_RHYTHM = [f"{population}_{name}" for name in ("frequency_hz", "cv") for population in CELLS]
_COLUMNS = ("locked", "locked_cells", "frequency_hz", *_RHYTHM, *RESPONSE_COLUMNS)
_CHIRP = [f"{population}_{metric}" for population in CELLS for metric in METRICS]


def _setting(rows: pd.DataFrame) -> dict[str, float]:
    recovered = rows[rows["recovered"].astype(float) == 1]
    return {
        "networks": len(rows),
        "locked": int(rows["locked"].sum()),
        "recovered": len(recovered),
        **rows[["locked_cells", *_RHYTHM]].median(),
        **recovered[_CHIRP].mean(),
        **recovered[_CHIRP].std().add_suffix("_sd"),
    }


def findings(results: Results) -> Findings:
    """Count the networks that lock and recover at each setting, and average the chirps of those that do."""
    done = without_silent(results.done)
    axes = [name for name in plan.AXES if name in done]
    table = pd.DataFrame([dict(zip(axes, key, strict=True)) | _setting(rows) for key, rows in done.groupby(axes)])
    counts = {name: int(table[name].sum()) for name in ("locked", "recovered")}
    sentences = [
        f"Of {len(done):,} networks, {counts['locked']:,} were locked one to one before the stimulus. Only those were "
        f"stimulated, and {counts['recovered']:,} of them recovered."
    ]
    if counts["recovered"]:
        mean = done.loc[done["recovered"].astype(float) == 1, _CHIRP].mean()
        sentences.append(
            f"In those, the relays' shortest cycle was on average {mean['relay_fm']:.2f} of the usual one, and their "
            f"chirp lasted {mean['relay_duration_cycles']:.1f} cycles."
        )
    lone = Network((lucas.PACEMAKER,), temperature=lucas.TEMPERATURE, v_init=REST_MV, threshold=-30)
    floor, summary = precision_floor(lone, results.spec)
    method = (
        "A network has recovered if, at every phase, the median |Δφ| of each type of pair was under 0.01 from the "
        "tenth cycle on. The figure numbers are those of Lucas et al. (2019)."
    )
    series = [name for name in axes[1:] if name == "gc" or table[name].nunique() > 1]
    figures: dict[str, Any] = {
        "figure8_chirps": (
            partial(metrics_figure, table, series),
            "Figure 8. Chirp FM, AM and duration of the n networks that recovered: mean and SD, of up to eight series.",
        ),
        "figure9_recovery": (
            partial(recovery_figure, table, series),
            "Figure 9. Networks that were locked, and that also recovered, as a share of all, with 95% intervals.",
        ),
    }
    rhythm = table[[*axes, "networks", "locked", "recovered", "locked_cells", *_RHYTHM]]
    tables = {
        "Rhythm before the stimulus (medians over the networks that fire)": rhythm,
        "Chirps (means over the networks that recovered)": table.loc[table["recovered"] > 0, [*axes, *_CHIRP]],
    }
    sections = [Section("Method", [method, floor]), Section("Figures", [], figures), Section("Tables", tables=tables)]
    return Findings(sentences, sections, {"settings": table}, counts | summary)


CHIRPS = Study(
    name="lucas",
    title="Chirps and recovery in the pacemaker nucleus",
    axes=plan.AXES,
    job=plan.run_job,
    findings=findings,
    settings=plan.SETTINGS,
    defaults=plan.DEFAULTS,
    presets=plan.PRESETS,
    check=plan.check,
    model=lambda settings: CELLS,
    cost=plan.job_seconds,
    columns=_COLUMNS,
)


def run_chirp_sweep(
    spec: PathLike | Mapping[str, Any] | None,
    out: PathLike,
    *,
    preset: str | None = None,
    engine: str | None = None,
    **options: Any,
) -> StudyResult:
    """Run or resume ``pnneuron chirp sweep``. The result has the tables ``results`` and ``settings``, and `plot`.

    The arguments are those of `run_grid`, with a spec such as ``{"phases": 2, "axes": {"pp": [0.1, 0.2], "gc": 15}}``.
    """
    return StudyResult(*call_study(CHIRPS, spec, out, preset, {"engine": engine}, **options))
