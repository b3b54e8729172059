"""The findings of any table: each outcome against each axis, and its GLM."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from pnneuron.errors import InputError
from pnneuron.reports.grid import outcome_figure
from pnneuron.reports.report import Section, digits
from pnneuron.stats.design import MAX_ORDER
from pnneuron.stats.glm import ALPHA, fit_glm
from pnneuron.stats.silence import silent, without_silent
from pnneuron.sweeps.function import BOOKKEEPING
from pnneuron.sweeps.study import Findings

GLM_COLUMNS = ["outcome", "term", "beta", "se", "t", "p", "p_adjusted", "odds_ratio", "rank", "note"]
GLM_METHOD = (
    "Predictors are centred, not scaled, so coefficients are in natural units. p_adjusted is Benjamini-Hochberg; "
    "terms below 0.05 are ranked by |beta|. A term that the data cannot give has no numbers, and a note."
)
_LINEAR_ONLY = "linear terms only, since the results are too few for curved and joint ones"
_MAX_FIGURES, _MAX_SENTENCES = 30, 4


def is_share(values: pd.Series) -> bool:
    """Tell whether an outcome is true or false, or the ``stable`` fraction of the firing summaries."""
    numbers = values.dropna().astype(float)
    if str(values.name).endswith(("_stable", "_stable_as_published")):
        return bool(numbers.between(0, 1).all())
    return pd.api.types.is_bool_dtype(values) or set(numbers) == {0, 1}


def glm_table(
    done: pd.DataFrame, predictors: Sequence[str], outcomes: Sequence[str], order: int = MAX_ORDER
) -> pd.DataFrame:
    """Fit each outcome to the predictors, leaving out and counting silent networks and rows that lack a predictor."""
    fits, whole = [], done[list(predictors)].notna().all(axis="columns")
    for outcome in outcomes:
        quiet = silent(done, outcome, predictors) & whole
        rows, family = done[whole & ~quiet], "binomial" if is_share(done[outcome]) else "normal"
        fit = fit_glm(rows[list(predictors)], rows[outcome], family, order=order)  # type: ignore[arg-type]
        for count, why in ((quiet.sum(), "as silent (0 Hz)"), ((~whole).sum(), "for a missing predictor")):
            if count:
                dropped = f"{count} of {len(done)} rows dropped {why}"
                fit["note"] = ["; ".join(filter(None, [note, dropped])) for note in fit["note"]]
        fits.append(fit.assign(outcome=outcome))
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
    linear = found[~found["term"].str.contains(r":|\^2$")]
    parts = []
    for row in linear[:_MAX_SENTENCES].itertuples():
        places = 0 if exact else 1 - math.floor(math.log10(row.se))  # Two digits of the error.
        size = digits(row.beta) if exact else f"{round(row.beta, places):g} ± {round(row.se, places):g}"
        size += " in log odds" * bool(rows["odds_ratio"].notna().any())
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


def general_findings(
    done: pd.DataFrame, axes: Sequence[str], outcomes: Sequence[str], labels: Mapping[str, str] | None = None
) -> Findings:
    """Draw each outcome against each axis that varies, fit its GLM, and say what was found. `labels` name either."""
    varying = [name for name in axes if done[name].nunique() > 1]
    labels = {name: name for name in (*varying, *outcomes)} | dict(labels or {})
    sentences = [f"{len(done):,} results" + (f", over {', '.join(varying)}." if varying else ". No axis varies.")]
    if not outcomes:
        return Findings([*sentences, "None of them is a number or a boolean, so there is nothing to fit."])
    firing = without_silent(done, axes)
    if quiet := max(silent(done, outcome, axes).sum() for outcome in outcomes):
        sentences.append(f"In {quiet:,} the cells were silent (0 Hz), so their frequencies and spreads are left out.")
    described = firing[list(outcomes)].astype(float).describe().T[["count", "mean", "std", "min", "50%", "max"]]
    described = described.set_axis(["n", "mean", "SD", "least", "median", "most"], axis="columns").astype({"n": int})
    sections = [Section("Overview", tables={"Over all results": described.reset_index(names="outcome")})]
    if not varying:
        return Findings(sentences, sections)
    sections.append(_figure_section(firing, {name: labels[name] for name in varying}, outcomes, labels))
    try:
        glm = pd.concat([_fullest_fit(done, varying, outcome) for outcome in outcomes], ignore_index=True)
    except InputError as error:
        return Findings([*sentences, f"No GLM was fitted: {error}."], sections)
    for outcome in outcomes[:_MAX_SENTENCES]:
        unfitted = glm.loc[glm["outcome"] == outcome, "beta"].isna().all()
        sentences.append(effects(glm, outcome) + (_widest_gap(firing, varying, outcome) if unfitted else ""))
    if simple := list(glm.loc[glm["note"].str.startswith(_LINEAR_ONLY), "outcome"].unique()):
        sentences.append(f"For {', '.join(simple[:_MAX_SENTENCES])}, the GLM has {_LINEAR_ONLY}.")
    if glm["se"].notna().any():
        sentences.append("Slopes are at the mean of the axes, with their standard errors.")
    method = f"{GLM_METHOD} True-or-false outcomes are binomial. A term such as a[b] sets b against a's first value."
    return Findings(sentences, [*sections, glm_section(glm, method)], {"glm": glm})


def _fullest_fit(done: pd.DataFrame, axes: Sequence[str], outcome: str) -> pd.DataFrame:
    """Fit all terms or, where a small table cannot support them, the linear ones."""
    full = glm_table(done, axes, [outcome])
    if full["beta"].notna().any() or (linear := glm_table(done, axes, [outcome], order=1))["beta"].isna().all():
        return full
    return linear.assign(note=["; ".join(filter(None, [_LINEAR_ONLY, note])) for note in linear["note"]])


def _widest_gap(done: pd.DataFrame, axes: Sequence[str], outcome: str) -> str:
    """Describe the axis along which an outcome's mean moves most."""
    values = done[outcome].astype(float)
    if values.nunique() < 2:
        return ""
    means = max((values.groupby(done[axis]).mean() for axis in axes), key=lambda mean: mean.max() - mean.min())
    low, high = (f"{digits(means[at], 3)} at {means.index.name} = {at}" for at in (means.idxmin(), means.idxmax()))
    return f" Its mean runs from {low} to {high}."


def _figure_section(
    firing: pd.DataFrame, axes: Mapping[str, str], outcomes: Sequence[str], labels: Mapping[str, str]
) -> Section:
    text = ["Each panel pools the other axes. Dots are single results; intervals are 95% ones of the mean."]
    if len(outcomes) > _MAX_FIGURES:
        text.append(f"Only the first {_MAX_FIGURES} outcomes are drawn; pnneuron stats --outcomes draws others.")
    section = Section("Figures", text)
    for outcome in outcomes[:_MAX_FIGURES]:
        if np.isfinite(firing[outcome].astype(float)).any():
            name = re.sub(r"[^a-z0-9]+", "_", outcome.lower()).strip("_")[:60] or "outcome"
            while name in section.figures:
                name += "_"
            draw = partial(outcome_figure, firing, axes, outcome, labels[outcome], is_share(firing[outcome]))
            section.figures[name] = draw, f"{labels[outcome]} against each axis."
    return section
