"""The findings of any table: each outcome against each axis, and its GLM."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pnneuron.analysis.firing import METRICS
from pnneuron.errors import InputError, check_known, check_type
from pnneuron.reports.embedding import draw_into
from pnneuron.reports.grid import has_map, map_figure, outcome_figure
from pnneuron.reports.results import Report, Section, StudyResult, digits
from pnneuron.reports.style import axes_or_new
from pnneuron.stats.glm import ALPHA, EXTREME_ODDS, MAX_ORDER, NO_FREEDOM, SEPARATED, Family, fit_rows
from pnneuron.sweeps.study import BOOKKEEPING, Outcome, succeeded

GLM_COLUMNS = ["outcome", "term", "beta", "se", "t", "p", "p_adjusted", "odds_ratio", "rank", "note"]
GLM_METHOD = (
    "Predictors are centred, not scaled, so coefficients are in natural units. p_adjusted is Benjamini-Hochberg; "
    "terms below 0.05 are ranked by |beta|. A term that the data cannot give has no numbers, and a note."
)
_LINEAR_ONLY = {
    NO_FREEDOM: "linear terms only, since the results are too few for curved and joint ones",
    SEPARATED: "linear terms only, since curved and joint ones give perfect separation of so few results",
}
_POPULATIONS = ("pacemaker", "relay")
_MAX_FIGURES, _MAX_SENTENCES = 30, 4


def summary_outcomes(groups: Sequence[str], suffix: str = "") -> dict[str, Outcome]:
    """Declare the columns of `network_summary`. A silent population's zeros are also among the network's cells."""
    outcomes = {f"synchronized{suffix}": Outcome(share=True)}
    for group in groups:
        rates = tuple(f"{each}_frequency{suffix}" for each in (groups if group == "network" else [group]))
        for metric in METRICS:
            outcomes[f"{group}_{metric}{suffix}"] = Outcome(share=True) if metric == "stable" else Outcome(rates=rates)
    return outcomes


def recognised(table: pd.DataFrame, names: Iterable[str], axes: Collection[str]) -> dict[str, Outcome]:
    """Describe outcomes that no study declares: our summaries' columns as those declare, the rest by their values."""
    columns = [name for name in table if name not in axes]
    ours: dict[str, Outcome] = {}
    for suffix in ("", "_as_published"):
        # A user's own population is known by having every column of the summary.
        stems = [name.removesuffix(f"_stable{suffix}") for name in columns]
        whole = [stem for stem in stems if all(f"{stem}_{metric}{suffix}" in columns for metric in METRICS)]
        ours |= summary_outcomes([*_POPULATIONS, "network", *whole], suffix)
    # Those of `firing_summary` for a cell, and of `Settled.describe` for a population.
    ours |= dict.fromkeys(("frequency_hz", "iqr_hz", "cv"), Outcome(rates=("frequency_hz",)))
    for group in _POPULATIONS:
        rhythm = Outcome(rates=(f"{group}_frequency_hz", f"{group}_frequency"))
        ours |= {f"{group}_{name}": rhythm for name in ("frequency_hz", "iqr_hz", "cv")}
    outcomes = {}
    for name in names:
        declared, values = ours.get(name, Outcome()), table[name].dropna().astype(float)
        true_or_false = pd.api.types.is_bool_dtype(table[name]) or (set(values) == {0, 1} and not declared.rates)
        share = true_or_false or (declared.share and bool(values.between(0, 1).all()))
        outcomes[name] = Outcome(share, tuple(rate for rate in declared.rates if rate in columns))
    return outcomes


def silent(table: pd.DataFrame, outcome: Outcome) -> pd.Series:
    """Mark the rows where an outcome is undefined because cells are silent."""
    return (table.filter(outcome.rates).astype(float) == 0).any(axis="columns")


def without_silent(table: pd.DataFrame, outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """Blank the frequencies and spreads of silent cells."""
    marks = {name: silent(table, outcome) for name, outcome in outcomes.items() if name in table}
    return table.assign(**{name: table[name].mask(marked) for name, marked in marks.items() if marked.any()})


def glm_table(
    table: pd.DataFrame, predictors: Sequence[str], outcomes: Mapping[str, Outcome], order: int = MAX_ORDER
) -> pd.DataFrame:
    """Fit each outcome to the predictors, without failed jobs. Silent networks and gaps in a predictor are counted."""
    done = succeeded(table)
    fits, whole = [], done[list(predictors)].notna().all(axis="columns")
    for name, outcome in outcomes.items():
        quiet = silent(done, outcome) & whole
        family: Family = "binomial" if outcome.share else "normal"
        rows = done[whole & ~quiet]
        fit = fit_rows(rows[list(predictors)], rows[name], family, order, table[list(predictors)])
        for count, why in ((quiet.sum(), "as silent (0 Hz)"), ((~whole).sum(), "for a missing predictor")):
            if count:
                dropped = f"{count} of {len(done)} rows dropped {why}"
                fit["note"] = ["; ".join(filter(None, [note, dropped])) for note in fit["note"]]
        fits.append(fit.assign(outcome=name))
    return pd.concat(fits, ignore_index=True)[GLM_COLUMNS]


def glm_section(glm: pd.DataFrame, method: str = GLM_METHOD, reading: str = "") -> Section:
    """Show a table for each outcome."""
    fits = {
        str(outcome): rows[GLM_COLUMNS[1:]].replace({"note": {"": None}}).dropna(axis="columns", how="all")
        for outcome, rows in glm.groupby("outcome", sort=False)
    }
    return Section("GLM tables", [method], tables=fits, folded=len(fits) > _MAX_SENTENCES, reading=reading)


def effects(glm: pd.DataFrame, outcome: str, subject: str | None = None) -> str:
    """Say in a sentence which way an outcome goes with each axis, the clearest effect first."""
    rows, subject = glm[glm["outcome"] == outcome], subject or outcome
    if rows["beta"].isna().all():
        return f"{subject} has no GLM ({rows['note'].iloc[0].removeprefix('not fitted: ')})."
    exact = rows["p"].isna().all()
    found = rows[rows["beta"].abs() > 1e-9 * rows["beta"].abs().max()] if exact else rows[rows["p_adjusted"] < ALPHA]
    found = found.sort_values("t", key=abs, ascending=False)
    linear = found[~found["term"].str.replace(r"(?s)\[.*?\]", "", regex=True).str.contains(r":|\^2$")]
    parts = []
    for row in linear[:_MAX_SENTENCES].itertuples():
        places = 0 if exact else 1 - math.floor(math.log10(row.se))  # Two digits of the error.
        size = digits(row.beta) if exact else f"{round(row.beta, places):g} ± {round(row.se, places):g}"
        if pd.notna(row.odds_ratio) or EXTREME_ODDS in row.note:
            size += " in log odds"
        if row.term.endswith("]"):
            parts.append(f"is {'higher' if row.beta > 0 else 'lower'} for {row.term} ({size})")
        else:
            parts.append(f"{'rises' if row.beta > 0 else 'falls'} with {row.term} ({size} per unit)")
    others = ", ".join(found["term"].drop(linear.index)[:3])
    if not parts:
        return f"{subject} has no significant " + (f"linear term, but depends on {others}." if others else "term.")
    listed = f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]
    return f"{subject} {listed}" + (f". Its clearest curved or joint effects: {others}." if others else ".")


def numeric_outcomes(table: pd.DataFrame, axes: Sequence[str]) -> list[str]:
    """Name the columns, other than axes and bookkeeping, that hold numbers or booleans."""
    numeric = [name for name in table if pd.api.types.is_numeric_dtype(table[name]) and table[name].notna().any()]
    return [name for name in numeric if name not in (*axes, *BOOKKEEPING)]


def general_findings(table: pd.DataFrame, axes: Sequence[str], outcomes: Mapping[str, Outcome]) -> StudyResult:
    """Draw each outcome against each axis that varies, fit its GLM, and say what was found."""
    done, varying = succeeded(table), [name for name in axes if table[name].nunique() > 1]
    sentences = [f"{len(done):,} results" + (f", over {', '.join(varying)}." if varying else ". No axis varies.")]
    if not outcomes:
        return StudyResult(
            {}, report=Report([*sentences, "None of them is a number or a boolean, so there is nothing to fit."])
        )
    firing = without_silent(done, outcomes)
    if quiet := max(silent(done, outcome).sum() for outcome in outcomes.values()):
        sentences.append(f"In {quiet:,} the cells were silent (0 Hz), so their frequencies and spreads are left out.")
    described = firing[list(outcomes)].astype(float).describe().T[["count", "mean", "std", "min", "50%", "max"]]
    described = described.set_axis(["n", "mean", "SD", "least", "median", "most"], axis="columns").astype({"n": int})
    sections = [Section("Overview", tables={"Over all results": described.reset_index(names="outcome")})]
    if not varying:
        return StudyResult({}, report=Report(sentences, sections))
    sections.append(_figure_section(firing, varying, outcomes))
    try:
        glm = pd.concat(
            [_fullest_fit(table, varying, {name: each}) for name, each in outcomes.items()], ignore_index=True
        )
    except InputError as error:
        return StudyResult({}, report=Report([*sentences, f"No GLM was fitted: {error}."], sections))
    for outcome in list(outcomes)[:_MAX_SENTENCES]:
        unfitted = glm.loc[glm["outcome"] == outcome, "beta"].isna().all()
        sentences.append(effects(glm, outcome) + (_widest_gap(firing, varying, outcome) if unfitted else ""))
    for note in _LINEAR_ONLY.values():
        if simple := list(glm.loc[glm["note"].str.startswith(note), "outcome"].unique()):
            sentences.append(f"For {', '.join(simple[:_MAX_SENTENCES])}, the GLM has {note}.")
    if glm["se"].notna().any():
        sentences.append("Slopes are at the mean of the axes, with their standard errors.")
    method = f"{GLM_METHOD} True-or-false outcomes are binomial. A term such as a[b] sets b against a's first value."
    return StudyResult({}, {"glm": glm}, report=Report(sentences, [*sections, glm_section(glm, method)]))


def _fullest_fit(table: pd.DataFrame, axes: Sequence[str], outcome: Mapping[str, Outcome]) -> pd.DataFrame:
    """Fit all terms or, where a small table cannot support them, the linear ones."""
    full = glm_table(table, axes, outcome)
    why = next((note for cause, note in _LINEAR_ONLY.items() if full["note"][0].startswith(cause)), None)
    # With under two results for each coefficient, even random outcomes are usually separated (Cover's theorem).
    few = succeeded(table)[list(outcome)].count().sum() < 2 * (len(full) + 1)
    if not why or (why == _LINEAR_ONLY[SEPARATED] and not few):
        return full
    if (linear := glm_table(table, axes, outcome, order=1))["beta"].isna().all():
        return full
    return linear.assign(note=["; ".join(filter(None, [why, note])) for note in linear["note"]])


def _widest_gap(done: pd.DataFrame, axes: Sequence[str], outcome: str) -> str:
    """Describe the axis along which an outcome's mean moves most."""
    values = done[outcome].astype(float)
    if values.nunique() < 2:
        return ""
    means = max((values.groupby(done[axis]).mean() for axis in axes), key=lambda mean: mean.max() - mean.min())
    low, high = (f"{digits(means[at], 3)} at {means.index.name} = {at}" for at in (means.idxmin(), means.idxmax()))
    return f" Its mean runs from {low} to {high}."


def plot_sweep(
    results: pd.DataFrame | StudyResult,
    over: str | Sequence[str],
    outcome: str,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw an outcome of a sweep against one axis, or as a heat map over two, as its report does. Return the axes.

    Other axes are pooled. Failed jobs are left out, and so are the frequencies of silent cells.

    Parameters
    ----------
    results : DataFrame or StudyResult
        What any sweep returns, or its ``results.csv``.
    over : str or (str, str)
        The column along x, or those along x and y.
    outcome : str
        A column of numbers, or of truth values, which give a share.
    ax : Axes, optional
    **style
        Matplotlib's keywords, such as ``color`` or, for a heat map, ``cmap`` and ``clim``.
    """
    table: Any = results.tables.get("results") if isinstance(results, StudyResult) else results
    check_type("`results`", table, pd.DataFrame, "the table of a sweep")
    chosen: list[Any] = list(over) if isinstance(over, list | tuple) else [over]
    if not all(isinstance(name, str) for name in (*chosen, outcome)) or not 1 <= len(set(chosen)) == len(chosen) <= 2:
        raise InputError('give the names of one or two axes and of an outcome, as in ["g", "spread"], "span_hz"')
    # Copies of one result are no sample, and only the sweep's other axes can tell them from a spread.
    columns = list(table)
    axes = list(dict.fromkeys([*chosen, *columns[: columns.index("replicate") if "replicate" in columns else 0]]))
    check_known("column", chosen, columns)
    done = succeeded(table).infer_objects()
    if done.empty:
        raise InputError("no job of this sweep has succeeded, so there is nothing to draw")
    check_known("outcome", [outcome], numeric_outcomes(done, axes))
    outcomes = recognised(done, [outcome], axes)
    rows, share = without_silent(done, outcomes), outcomes[outcome].share
    if len(chosen) == 2 and not has_map(rows, chosen):
        raise InputError(f"these results fill no grid over {' and '.join(chosen)}; draw them against one at a time")
    draw, varying = (map_figure, chosen) if len(chosen) == 2 else (outcome_figure, axes)
    ax = axes_or_new(ax, (4.6, 3.5))
    draw_into(partial(draw, rows, varying, outcome, share), ax, 0, style)
    return ax


def _figure_section(firing: pd.DataFrame, axes: Sequence[str], outcomes: Mapping[str, Outcome]) -> Section:
    text = [
        "Each panel pools the other axes. Dots are single results. Where a setting's replicates differ, the means have "
        "95% intervals."
    ]
    if len(outcomes) > _MAX_FIGURES:
        text.append(f"Only the first {_MAX_FIGURES} outcomes are drawn; pnneuron stats draws those that you name.")
    section = Section("Figures", text)
    for outcome in list(outcomes)[:_MAX_FIGURES]:
        if np.isfinite(firing[outcome].astype(float)).any():
            name = re.sub(r"[^a-z0-9]+", "_", outcome.lower()).strip("_")[:60] or "outcome"
            while name in section.figures:
                name += "_"
            draw = partial(outcome_figure, firing, axes, outcome, outcomes[outcome].share)
            section.figures[name] = draw, f"{outcome} against each axis."
            if has_map(firing, axes):
                draw = partial(map_figure, firing, axes, outcome, outcomes[outcome].share)
                section.figures[f"{name}-map"] = draw, f"The mean of {outcome} over both axes. Grey has no result."
    return section
