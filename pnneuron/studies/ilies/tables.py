"""The GLM tables of a grid, and their comparison with the paper's.

published-glm.csv holds Tables 3 to 7 of Ilieş and Zupanc (2022) in natural units. The np:nr rows of
Tables 5 and 7 are missing from it.
"""

from pathlib import Path

import pandas as pd

from pnneuron.errors import InputError
from pnneuron.io.tables import read_table
from pnneuron.io.text import PathLike
from pnneuron.studies.ilies.plan import AXES, GROUPS, PAPER_AXES, STRUCTURE, SUFFIXES
from pnneuron.sweeps.outcomes import GLM_COLUMNS, glm_table, summary_outcomes
from pnneuron.sweeps.study import succeeded

OUTCOMES = {name: x for suffix in SUFFIXES.values() for name, x in summary_outcomes(GROUPS, suffix).items()}


def varying_axes(results: pd.DataFrame) -> list[str]:
    """Return the axes that take more than one value."""
    return [name for name in AXES if name in results and results[name].nunique() > 1]


def glm_tables(results: pd.DataFrame) -> pd.DataFrame:
    """Fit every outcome, in both readings, to the axes that vary.

    Parameters
    ----------
    results : DataFrame
        As `run_grid` returns it. Failed jobs are left out, and so are silent cells' frequencies and IQRs.

    Returns
    -------
    DataFrame
        The columns of ``glm.csv``. If no axis varies, every term of the four structural ones is flagged.
    """
    if not isinstance(results, pd.DataFrame):
        raise InputError(f"glm_tables takes the DataFrame that run_grid returns, not a {type(results).__name__}")
    other = "pn.fit_glm takes any table"
    if "status" not in results:
        raise InputError(f"the table has no column 'status', so it is not a grid's; {other}")
    done = succeeded(results)
    predictors = varying_axes(done) or list(STRUCTURE)
    if absent := [name for name in predictors if name not in done]:
        raise InputError(f"the table has no column {', '.join(absent)}, and no other axis of a grid varies; {other}")
    fits = [
        glm_table(done, predictors, {name: outcome}).assign(reading=reading, outcome=name.removesuffix(suffix))
        for reading, suffix in SUFFIXES.items()
        for name, outcome in summary_outcomes(GROUPS, suffix).items()
        if name in done
    ]
    if not fits:
        raise InputError(f"the table has no column of a grid's outcomes, such as 'network_frequency'; {other}")
    return pd.concat(fits, ignore_index=True)[["reading", *GLM_COLUMNS]]


def is_paper_grid(results: pd.DataFrame) -> bool:
    """Tell whether the results span the paper's axes and no others."""
    axes = {name: set(results[name]) for name in AXES if name in results}
    return axes == {name: set(values) for name, values in PAPER_AXES.items()}


def comparison(glm: pd.DataFrame) -> pd.DataFrame:
    """Set the published coefficients beside ours. One agrees within 3 published SE or 5%."""
    table = pd.read_csv(Path(__file__).with_name("published-glm.csv"))
    table = table.rename(columns={"beta": "paper_beta", "se": "paper_se"})
    for reading in reversed(SUFFIXES):
        ours = glm.loc[glm["reading"] == reading, ["outcome", "term", "beta"]]
        table = table.merge(ours.rename(columns={"beta": f"{reading}_beta"}), how="left")
    for column, reading in (("agrees", "as_published"), ("resolved_agrees", "resolved")):
        gap = (table[f"{reading}_beta"] - table["paper_beta"]).abs()
        table[column] = (gap <= 3 * table["paper_se"]) | (gap <= 0.05 * table["paper_beta"].abs())
    return table


def read_results(path: PathLike) -> pd.DataFrame:
    """Read a ``results.csv``, in whatever form a spreadsheet saved it."""
    table = read_table(path, [*STRUCTURE, "synchronized"])
    if not len(table):
        raise InputError(f"{path} has a header but no results")
    columns = {name: table.integers(name) for name in STRUCTURE}
    columns |= {name: table.numbers(name) for name in AXES if name in table and name not in STRUCTURE}
    if "replicate" in table:
        columns["replicate"] = table.integers("replicate")
    results = pd.DataFrame(columns)
    results["status"] = [text.lower() for text in table.text("status")] if "status" in table else "ok"
    for name in [name for name in OUTCOMES if name in table]:
        read = table.booleans if name.startswith("synchronized") else table.numbers
        results[name] = read(name, missing=True)
    if "reason" in table:
        results["reason"] = table.text("reason", missing=True)
    return results
