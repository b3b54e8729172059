"""The two-way ANOVA on ranks of Lucas et al. (2019)."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtrc
from statsmodels.formula.api import ols

from pnneuron.arrays import ANY_UNIT, as_floats
from pnneuron.errors import InputError, check_count

_MAIN = "C(phase) + C(cell_type)"
# Type II: each term is tested by what it adds to the model without it.
_COMPARED = {
    "phase": ("C(cell_type)", _MAIN),
    "cell_type": ("C(phase)", _MAIN),
    "phase:cell_type": (_MAIN, "C(phase) * C(cell_type)"),
}


def _none_as_nan(values: Any) -> Any:
    plain = isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)
    return [np.nan if value is None else value for value in values] if plain else values


def rank_anova(values: ArrayLike, phase: ArrayLike, cell_type: ArrayLike, bins: int = 5) -> pd.DataFrame:
    """Test whether values, such as T1, depend on stimulus phase and cell type, by an ANOVA on their ranks.

    Parameters
    ----------
    values, phase, cell_type : arrays of equal length
        Phases are in cycles. Rows with a missing value are left out.
    bins : int
        The number of equal bins of phase.

    Returns
    -------
    DataFrame
        The ``term``, ``df``, ``f`` and ``p`` of each factor and their interaction, with type II sums of
        squares. A term that the data cannot test has no ``f`` and no ``p``.
    """
    columns = {
        "value": as_floats("`values`", _none_as_nan(values), ANY_UNIT, masked_as_nan=True),
        "phase": as_floats("`phase`", _none_as_nan(phase), None, masked_as_nan=True),
        "cell_type": np.array(np.ma.asarray(cell_type, object).tolist(), object),
    }
    if len({column.shape for column in columns.values()}) > 1 or columns["value"].ndim != 1:
        raise InputError("values, phase and cell_type must be lists of the same length")
    data = pd.DataFrame(columns).dropna()
    if data.empty:
        raise InputError("the ANOVA has no complete rows")
    if np.isinf(data["phase"]).any():
        raise InputError("`phase` has an infinite value; give NaN for one that is missing")
    bins = check_count("bins", bins, at_least=2)
    # The remainder of a phase just below 0 rounds to 1, which would be a bin of its own.
    data["phase"] = (data["phase"] % 1 * bins).astype(int).clip(upper=bins - 1)
    data["value"] = data["value"].rank()
    with warnings.catch_warnings():
        # An empty bin makes the design singular, which the degrees of freedom allow for.
        warnings.filterwarnings("ignore", message=".*rank-deficient")
        fits = {terms: ols(f"value ~ {terms}", data).fit() for pair in _COMPARED.values() for terms in pair}
    full, rows = fits[_COMPARED["phase:cell_type"][1]], []
    for term, (without, including) in _COMPARED.items():
        df = round(fits[without].df_resid - fits[including].df_resid)
        testable = df > 0 and full.df_resid > 0 and full.ssr > 1e-9
        f = (fits[without].ssr - fits[including].ssr) / df / (full.ssr / full.df_resid) if testable else np.nan
        rows.append({"term": term, "df": df, "f": f, "p": fdtrc(df, full.df_resid, np.maximum(f, 0))})
    return pd.DataFrame(rows)
