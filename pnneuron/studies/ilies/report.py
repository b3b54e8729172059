"""The report of a grid."""

from functools import partial

import pandas as pd

from pnneuron.model import Network, ilies
from pnneuron.model.parameters import LEVELS, unit_of
from pnneuron.reports.report import Section
from pnneuron.stats.silence import silent, without_silent
from pnneuron.studies.ilies.figures import LOG_FLOOR_HZ, metric_figure, synchrony_figure
from pnneuron.studies.ilies.plan import GROUPS, SUFFIXES, VARY
from pnneuron.studies.ilies.tables import comparison, glm_tables, is_paper_grid, varying_axes
from pnneuron.sweeps import Spec
from pnneuron.sweeps.engine import precision_floor
from pnneuron.sweeps.outcomes import GLM_METHOD, effects, glm_section
from pnneuron.sweeps.study import Findings, Results

_LABELS = {
    "np": "pacemaker cells, np",
    "nr": "relay cells, nr",
    "npp": "P→P per pacemaker, npp",
    "npr": "P→R per pacemaker, npr",
}
_FLOOR = f" Values under {LOG_FLOOR_HZ} Hz are drawn at that floor."
_METRIC_FIGURES = (
    (4, "frequency", "frequency (Hz)", "box", "Median firing frequency."),
    (5, "between_iqr", "between-cell IQR (Hz)", "log", "Spread of frequency between cells." + _FLOOR),
    (6, "within_iqr", "within-cell IQR (Hz)", "log", "Spread of frequency from cycle to cycle." + _FLOOR),
    (7, "stable", "stable cells (%)", "share", "Cells that keep firing with no trend in frequency."),
)
_READINGS = {
    "resolved": "Spike times are interpolated. A trend counts if p < 0.01 and moves the frequency by 1 Hz or more.",
    "as_published": "Each spike is made 0 to 3 µs late, as in the paper, and any trend with p < 0.01 counts.",
}


def findings(results: Results) -> Findings:
    """Fit the GLMs, draw the figures and, on the paper's grid, compare with the paper."""
    done, glm = without_silent(results.done), glm_tables(results.table)
    readings = {reading: suffix for reading, suffix in SUFFIXES.items() if "synchronized" + suffix in done}
    floor, summary = precision_floor(Network((ilies.PACEMAKER,), v_init=-60.69), results.spec)
    overview = pd.DataFrame([_overview(done, reading, suffix) for reading, suffix in readings.items()])
    text = [
        "A network is synchronized if all its cells are stable and their frequencies span 1 Hz or less. The model and "
        f"the figure numbers are those of Ilieş and Zupanc (2022), who used NEURON at 1 µm. {_method(results.spec)}",
        floor,
    ]
    sections, tables = [Section("Overview", text, tables={"Over all networks": overview})], {"glm": glm}
    sections += [_figure_section(done, reading, suffix) for reading, suffix in readings.items()]
    sections += [glm_section(glm[glm["reading"] == x], GLM_METHOD, x.replace("_", " ")) for x in readings]
    sentences = _sentences(results.done, done, glm[glm["reading"] == "resolved"])
    if is_paper_grid(results.table):
        tables["comparison"] = comparison(glm)
        sections.append(_comparison_section(tables["comparison"]))
        sentences.append(f"Against the paper's coefficients, as published: {sections[-1].text[-1]}")
    shares = {f"synchronized_fraction{s}": done["synchronized" + s].astype(float).mean() for s in readings.values()}
    return Findings(
        sentences, sections, tables, {k: None if pd.isna(x) else float(x) for k, x in shares.items()} | summary
    )


def _method(spec: Spec | None) -> str:
    if spec is None:
        return ""
    settings = spec.settings
    mesh = f"segments of up to {settings['segment_length']:g} µm" if "segment_length" in settings else "its own mesh"
    span = f"{settings['duration']:g} ms" if "duration" in settings else "100 periods"
    return f"Each network here ran on the {settings.get('engine')} engine with {mesh}, for {span}."


def _sentences(raw: pd.DataFrame, done: pd.DataFrame, glm: pd.DataFrame) -> list[str]:
    count = int(done["synchronized"].astype(float).sum())
    opening = f"{count:,} of {len(done):,} networks synchronized ({count / len(done):.0%}), with spike times resolved."
    if "network_frequency" in done and done["network_frequency"].notna().any():
        low, middle, high = done["network_frequency"].quantile([0, 0.5, 1])
        opening += f" Frequencies run from {low:.1f} to {high:.1f} Hz, with a median of {middle:.1f}."
    if quiet := silent(raw, "network_frequency").sum():
        opening += (
            f" In {quiet:,}, the pacemakers or the relays were silent, so those frequencies and IQRs are left out."
        )
    if "synchronized_as_published" in done:
        differ = (done["synchronized"] != done["synchronized_as_published"]).astype(float).sum()
        opening += f" Reading the spikes as published changes the verdict of {differ:,.0f}."
    subjects = {"synchronized": "Synchrony", "network_frequency": "The network's frequency, in Hz,"}
    return [opening, *(effects(glm, *each) for each in subjects.items() if varying_axes(done) and each[0] in done)]


def _overview(done: pd.DataFrame, reading: str, suffix: str) -> dict[str, object]:
    def values(outcome: str) -> pd.Series:
        return done.get(outcome + suffix, pd.Series(index=done.index, dtype=float)).astype(float)

    return {
        "reading": reading,
        "synchronized (%)": 100 * values("synchronized").mean(),
        "stable cells (%)": 100 * values("network_stable").mean(),
        **{f"median {group} frequency (Hz)": values(f"{group}_frequency").median() for group in GROUPS[:2]},
        "median pacemaker within-cell IQR (Hz)": values("pacemaker_within_iqr").median(),
        "the same, if synchronized": values("pacemaker_within_iqr")[values("synchronized") == 1].median(),
        "median pacemaker between-cell IQR (Hz)": values("pacemaker_between_iqr").median(),
    }


def _label(axis: str) -> str:
    if not axis.startswith(VARY):
        return _LABELS.get(axis) or f"{axis} ({unit_of(axis)})"
    return f"SD of {axis.removeprefix(VARY)} ({unit_of(axis) if axis.endswith(LEVELS) else 'fraction'})"


def _figure_section(done: pd.DataFrame, reading: str, suffix: str) -> Section:
    text = f"{_READINGS[reading]} Bars have 95% intervals; n counts networks."
    section = Section("Figures", [text], reading=reading.replace("_", " "))
    labels = {axis: _label(axis) for axis in varying_axes(done) or ["np"]}
    section.figures[f"figure3_synchronized{suffix}"] = (
        partial(synchrony_figure, done, labels, "synchronized" + suffix),
        "Figure 3. Synchronized networks against each axis and each pair. White cells have no network.",
    )
    for number, metric, quantity, kind, caption in _METRIC_FIGURES:
        outcomes = {group: name for group in GROUPS if (name := f"{group}_{metric}{suffix}") in done}
        if outcomes:
            draw = partial(metric_figure, done, labels, outcomes, quantity, kind)
            section.figures[f"figure{number}_{metric}{suffix}"] = draw, f"Figure {number}. {caption}"
    return section


def _comparison_section(table: pd.DataFrame) -> Section:
    counts = table.groupby("table").agg(
        sum=("agrees", "sum"), size=("agrees", "size"), resolved=("resolved_agrees", "sum")
    )
    text = [
        "The published coefficients beside this run's. One agrees if our as-published value is within 3 published "
        "standard errors or 5% of it.",
        "; ".join(
            f"Table {n}: {agree} of {size} agree ({other} resolved)" for n, agree, size, other in counts.itertuples()
        )
        + ".",
    ]
    groups = table.groupby(["table", "outcome"], sort=False)
    tables = {f"Table {number}, {outcome}": rows.iloc[:, 2:] for (number, outcome), rows in groups}
    return Section("Against the paper", text, tables=tables, folded=True)
