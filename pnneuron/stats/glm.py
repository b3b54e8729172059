"""Polynomial generalized linear models, as in section 2.6 of Ilieş and Zupanc."""

import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype, is_bool_dtype
from scipy import linalg, optimize, special
from scipy.linalg import solve_triangular
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.multitest import fdrcorrection

from pnneuron.errors import InputError, check_count, unknown, warn
from pnneuron.stats import refuse_units

Floats = NDArray[np.float64]
Term = tuple[int, ...]
Family = Literal["normal", "binomial"]

MAX_ORDER = 4
MAX_TERMS = 2_000
MAX_DESIGN_ENTRIES = 100_000_000
# A unit column this close to the span of others is aliased with them (R's lm uses the same figure).
_TOLERANCE = 1e-7
ALPHA = 0.05
NO_FREEDOM = "not fitted: no residual degrees of freedom; add replicates"
SEPARATED = "not fitted: perfect or quasi-complete separation, so no finite estimate exists"
EXTREME_ODDS = "the odds ratio for a whole unit is out of range"
_NUMBERS = ["beta", "se", "t", "p", "p_adjusted", "odds_ratio"]
# A name only ever prompts a warning. Where one of the second kind is 0 Hz, the cells agree or nothing has changed.
_FREQUENCY = re.compile(r"(.*_)?freq(uency)?(_hz)?(_as_published)?", re.I)
_NO_RATE = re.compile(
    r"(^|_)(beat|change|d|delta|diff|difference|iqr|range|sd|shift|span|spread|std|stim|stimulus)_", re.I
)


class _NoFit(Exception):
    """The data support no coefficient at all; the message becomes the note."""


@dataclass(frozen=True)
class Design:
    """An orthonormal basis to fit on, and the way back to the terms."""

    basis: Floats
    """Rows by rank; it spans the intercept and every term."""
    to_terms: Floats
    """Terms by rank; turns coefficients of `basis` into those of the scaled terms."""
    units: Floats
    """What divides each scaled coefficient to give it in natural units."""
    flags: list[str]
    """Why each term is not identified, or an empty string."""


@dataclass(frozen=True)
class Predictors:
    """A table's predictors as numbers. One of words has a column of 0 and 1 for each value but its first."""

    values: Floats
    names: list[str]
    terms: list[Term]
    """Linear terms, squares and interactions, each as the positions of its factors."""
    absent: dict[int, str]
    """Why a column, by its position, has nothing to compare."""

    @classmethod
    def of(cls, table: pd.DataFrame, whole: pd.DataFrame, order: int = MAX_ORDER) -> "Predictors":
        """Encode complete rows of the table `whole`, whose words are the levels. Too many terms are refused."""
        if table.shape[1] == 0 or table.columns.has_duplicates:
            raise InputError("a GLM needs at least one predictor, and a different name for each")
        levels = [_levels(column.dropna()) for _, column in whole.items()]
        widths = [1 if each is None else max(len(each) - 1, 1) for each in levels]
        numeric = [each is None and not is_bool_dtype(table.iloc[:, i]) for i, each in enumerate(levels)]
        _check_size(widths, sum(numeric) if order > 1 else 0, order, len(table))
        names, columns, absent = [], [], {}
        for (name, column), each in zip(table.items(), levels, strict=True):
            if each is None or len(each) < 2:
                names.append(str(name))
                columns.append(column.to_numpy(dtype=float) if each is None else np.zeros(len(table)))
            else:
                present = set(column)
                for level in each[1:]:
                    if each[0] not in present:
                        absent[len(names)] = f"{name}[{each[0]}], the reference, has no results"
                    elif level not in present:
                        absent[len(names)] = f"{name}[{level}] has no results"
                    names.append(f"{name}[{level}]")
                columns += [(column == level).to_numpy(dtype=float) for level in each[1:]]
        groups = [range(end - width, end) for width, end in zip(widths, itertools.accumulate(widths), strict=True)]
        chosen = (some for size in range(2, order + 1) for some in itertools.combinations(groups, size))
        products = [term for some in chosen for term in itertools.product(*some)]
        squares = [(group[0], group[0]) for group in itertools.compress(groups, numeric) if order > 1]
        return cls(np.column_stack(columns), names, [*((i,) for i in range(len(names))), *squares, *products], absent)


def _levels(column: pd.Series) -> list[object] | None:
    """Return the values of a column of words or categories, or None for one of numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    kind = infer_dtype(column)
    if kind not in ("string", "empty", "boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        raise InputError(f"the predictor {column.name!r} must hold only numbers or only words")
    return list(column.unique()) if kind == "string" else None


def _check_size(widths: Sequence[int], squares: int, order: int, rows: int) -> None:
    """Count the terms without listing them."""
    of_order = [1] + [0] * order
    for width in widths:
        of_order[1:] = [here + width * below for here, below in zip(of_order[1:], of_order, strict=False)]
    terms = sum(of_order[1:]) + squares
    if terms > MAX_TERMS or terms * rows > MAX_DESIGN_ENTRIES:
        raise InputError(
            f"{terms:,} terms on {rows:,} rows are past the limit of {MAX_TERMS:,} terms "
            f"and {MAX_DESIGN_ENTRIES:,} rows × terms; use fewer predictors"
        )


def term_name(term: Term, names: Sequence[str]) -> str:
    """Spell a term as `a`, `a^2` or `a:b`."""
    return f"{names[term[0]]}^2" if len(set(term)) < len(term) else ":".join(names[i] for i in term)


def build_design(predictors: Predictors) -> Design:
    """Centre the predictors, form their products and find the terms that can be told apart.

    A term that simpler terms span is left out. Terms of one degree that span each other stay in the basis,
    so that the rest are estimated rightly, but all of them are flagged: their effect is a shared one.
    """
    values, terms = predictors.values, [(), *predictors.terms]
    spread = np.ptp(values, axis=0)
    constant = spread == 0
    spread[constant] = 1
    scaled = np.where(constant, 0, (values - values.mean(axis=0)) / spread)
    matrix = np.column_stack([scaled[:, list(term)].prod(axis=1) for term in terms])
    norms = np.linalg.norm(matrix, axis=0)
    # Rounding in the mean leaves dust in products that are truly zero, which must not be blown up.
    norms[norms < 1e-12] = 1
    matrix /= norms
    units = norms * [spread[list(term)].prod() for term in terms]

    kept = _independent(matrix)
    basis, triangle = np.linalg.qr(matrix[:, kept])
    to_terms = np.zeros((len(terms), len(kept)))
    to_terms[kept] = solve_triangular(triangle, np.eye(len(kept)))

    flags = _unidentified(predictors, kept, lambda j: to_terms @ (basis.T @ matrix[:, j]))
    return Design(basis, to_terms[1:], units[1:], [f"not identified: {flag}" if flag else "" for flag in flags[1:]])


def _unidentified(predictors: Predictors, kept: list[int], in_terms: Callable[[int], Floats]) -> list[str]:
    """Say for the intercept and each term why it cannot be told apart. `in_terms` writes one as a sum of the `kept`."""
    values, names, terms = predictors.values, predictors.names, [(), *predictors.terms]
    flags = [""] * len(terms)
    for j in sorted(set(range(len(terms))) - set(kept)):
        term, weights = terms[j], in_terms(j)
        peers = [i for i in kept if len(terms[i]) == len(term) and abs(weights[i]) > 10 * _TOLERANCE]
        for i in peers:
            flags[i] = flags[i] or f"aliased with {term_name(term, names)}"
        if fixed := [names[i] for i in term if np.ptp(values[:, i]) == 0]:
            flags[j] = f"{fixed[0]} is constant"
        elif len(set(term)) < len(term) and len(np.unique(values[:, term[0]])) == 2:
            flags[j] = f"{names[term[0]]} has only two levels"
        else:
            flags[j] = f"aliased with {term_name(terms[peers[0]], names) if peers else 'simpler terms'}"
    for j, term in enumerate(terms):
        flags[j] = next((predictors.absent[i] for i in term if i in predictors.absent), flags[j])
    return flags


def _independent(matrix: Floats) -> list[int]:
    """Keep each column that the earlier ones do not span; pivoting would lose the order of degrees."""
    columns = np.asarray(np.linalg.qr(matrix, mode="r"))
    basis = np.empty((len(columns), 0))
    kept = []
    for j, column in enumerate(columns.T):
        for _ in range(2):  # the second pass removes the rounding of the first
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > _TOLERANCE:
            basis = np.column_stack([basis, column / length])
            kept.append(j)
    return kept


def fit_glm(
    predictors: pd.DataFrame, outcome: pd.Series, family: Family | None = None, *, order: int = MAX_ORDER
) -> pd.DataFrame:
    """Fit an outcome to linear terms, squares and interactions of up to four predictors.

    Predictors are centred on the rows used, but not scaled, and products are formed after centring.

    Parameters
    ----------
    predictors : DataFrame
        A column of numbers, booleans or words for each predictor. For words, the term ``kind[b]`` is the difference
        between ``b`` and the column's first value or category, whether or not that row has an outcome.
    outcome : Series or array
        With the index of `predictors`. Rows where it is missing are dropped and counted in the note.
    family : {"normal", "binomial"}, optional
        A binomial outcome is true or false, or an unweighted fraction; its link is the logit. By default an outcome
        of booleans is binomial, and any other normal.
    order : int
        The most factors in a term. 1 gives the linear terms alone, which a small table may support when it cannot all.

    Returns
    -------
    DataFrame
        One row for each term but the intercept: `term`, `beta` and `se` in natural units, `t`, its two-sided
        `p`, the Benjamini-Hochberg `p_adjusted`, `odds_ratio` (binomial only), `rank` by absolute `beta`
        among the terms with `p_adjusted` below 0.05, and `note`. What the data cannot give is empty, and
        `note` says why.
    """
    predictors, outcome = _as_tables(predictors, outcome)
    family = family or ("binomial" if infer_dtype(outcome) == "boolean" else "normal")
    return fit_rows(predictors, outcome, family, check_count("order", order, at_least=1, at_most=MAX_ORDER), predictors)


def fit_rows(
    predictors: pd.DataFrame, outcome: pd.Series, family: Family, order: int, whole: pd.DataFrame
) -> pd.DataFrame:
    """Do `fit_glm` for some rows of the predictors `whole`. Its terms do not depend on which rows those are."""
    x, y = _checked(predictors, outcome, family, order, whole)
    used, name = ~np.isnan(y), str(outcome.name)
    if _FREQUENCY.fullmatch(name) and not _NO_RATE.search(name) and 0 < (quiet := (y == 0).sum()) < used.sum():
        warn(
            "silent",
            f"{quiet} of {used.sum()} values of {name} are 0 Hz. If those cells are silent, they bias every slope: "
            "fit only the rows that fire, or give None for the others.",
        )
    table = pd.DataFrame({"term": [term_name(term, x.names) for term in x.terms]})
    table[_NUMBERS] = np.nan
    try:
        notes = _estimate(table, x, y[used], family)
    except _NoFit as reason:
        notes = [str(reason)] * len(table)
    size = table["beta"].abs().where(table["p_adjusted"] < ALPHA)
    table["rank"] = size.rank(ascending=False, method="first").astype("Int64")
    dropped = "" if used.all() else f"{(~used).sum()} of {len(y)} rows dropped for a missing outcome"
    table["note"] = ["; ".join(filter(None, [note, dropped])) for note in notes]
    return table


def _as_tables(predictors: Any, outcome: Any) -> tuple[pd.DataFrame, pd.Series]:
    columns = predictors.items() if isinstance(predictors, Mapping | pd.DataFrame) else [("predictors", predictors)]
    for name, column in [*columns, ("the outcome", outcome)]:
        refuse_units(str(name), column)
    try:
        table = pd.DataFrame(predictors)
        if np.ndim(outcome) != 1:
            raise ValueError("the outcome is not one column")
        return table, outcome if isinstance(outcome, pd.Series) else pd.Series(outcome, table.index, name="y")
    except (TypeError, ValueError) as error:
        raise InputError(f'give columns of one table, as in table[["a", "b"]], table["y"] ({error})') from None


def _checked(
    predictors: pd.DataFrame, outcome: pd.Series, family: str, order: int, whole: pd.DataFrame
) -> tuple[Predictors, Floats]:
    """Return the predictors of the rows that have an outcome, and the outcome of all rows."""
    if family not in ("normal", "binomial"):
        raise unknown("family", family, ["normal", "binomial"])
    if predictors.shape[1] == 0:
        raise InputError("a GLM needs at least one predictor")
    if not outcome.index.equals(predictors.index):
        raise InputError("the outcome and the predictors have different indexes; take both from one table")
    try:
        y = outcome.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"the outcome {outcome.name!r} must hold only numbers") from None
    if np.isinf(y).any():
        raise InputError(f"the outcome {outcome.name!r} has an infinite value; leave it empty instead")
    if family == "binomial" and ((y < 0) | (y > 1)).any():
        raise InputError(f"the binomial outcome {outcome.name!r} must lie between 0 and 1")
    used = predictors[~np.isnan(y)]
    for name, column in used.items():
        if column.isna().any() or (column.dtype.kind in "fO" and column.isin([np.inf, -np.inf]).any()):
            raise InputError(f"the predictor {name!r} has a missing or infinite value; drop those rows")
    return Predictors.of(used, whole, order), y


def _estimate(table: pd.DataFrame, x: Predictors, y: Floats, family: Family) -> list[str]:
    """Fill the numbers into `table` and return each term's note."""
    if len(y) == 0:
        raise _NoFit("not fitted: no rows")
    if np.ptp(y) <= 1e-14 * np.abs(y).max():
        raise _NoFit(f"not fitted: constant outcome ({y[0]:g})")
    design = build_design(x)
    freedom = len(y) - design.basis.shape[1]
    if freedom == 0:
        raise _NoFit(NO_FREEDOM)
    fitted, covariance = _normal(design.basis, y) if family == "normal" else _binomial(design.basis, y, x.values)

    valid = np.array([not flag for flag in design.flags])
    back, units = design.to_terms[valid], design.units[valid]
    beta = back @ fitted / units
    table.loc[valid, "beta"] = beta
    if not covariance.any():
        return [flag or "exact fit: no residual error to test against" for flag in design.flags]
    se = np.sqrt((back @ covariance * back).sum(axis=1)) / units
    p = 2 * special.stdtr(freedom, -np.abs(beta / se))
    table.loc[valid, ["se", "t", "p", "p_adjusted"]] = np.column_stack([se, beta / se, p, fdrcorrection(p)[1]])
    if family == "normal":
        return design.flags
    extreme = table["beta"].abs() > 700  # exp() leaves the range of floats
    table["odds_ratio"] = np.exp(table["beta"].mask(extreme))
    return [EXTREME_ODDS if out else flag for flag, out in zip(design.flags, extreme, strict=True)]


def _normal(basis: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return coefficients and their covariance, which is zero if the residuals are only rounding."""
    fit = OLS(y - y.mean(), basis).fit()
    exact = np.abs(fit.resid).max() <= 1e-13 * np.abs(y).max()
    return fit.params, np.zeros_like(fit.cov_params()) if exact else fit.cov_params()


def _binomial(basis: Floats, y: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Return coefficients and their covariance. Replicates are pooled: the same likelihood, fewer rows."""
    _, first, group, counts = np.unique(x, axis=0, return_index=True, return_inverse=True, return_counts=True)
    share = np.bincount(group.ravel(), weights=y) / counts
    scale = np.sqrt(len(y))  # entries near 1 suit the solvers' absolute tolerances
    rows = basis[first] * scale
    if _separated(rows, share):
        raise _NoFit(SEPARATED)
    model = GLM(share, rows, family=Binomial(), var_weights=counts)
    # statsmodels warns of separation whenever probabilities come near 0 or 1; the checks here are exact.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            fitted = model.fit(maxiter=100, tol=1e-10).params
            chance = special.expit(rows @ fitted)
            information = rows.T * (counts * chance * (1 - chance)) @ rows
            covariance = linalg.cho_solve(linalg.cho_factor(information), np.eye(len(fitted)))
            score = rows.T @ (counts * (share - chance))
            # The Newton decrement: the squared distance left to the maximum, in standard errors.
            if score @ covariance @ score < 1e-8:
                return fitted * scale, covariance * scale**2
        except (ValueError, linalg.LinAlgError):
            pass
    raise _NoFit("not fitted: the fit did not converge")


def _separated(rows: Floats, share: Floats) -> bool:
    """Look, by linear programming, for a direction along which the likelihood rises for ever.

    Such a direction leaves every row with mixed outcomes as it is and moves no other row the wrong way.
    """
    mixed = (share > 0) & (share < 1)
    free = np.eye(rows.shape[1])
    if mixed.any():
        free = linalg.null_space(np.linalg.qr(rows[mixed], mode="r"), rcond=1e-10)
    if free.shape[1] == 0:
        return False
    margins = (2 * share[~mixed, None] - 1) * rows[~mixed] @ free
    best = optimize.milp(
        -margins.sum(axis=0),
        constraints=optimize.LinearConstraint(margins, 0, 1),
        bounds=optimize.Bounds(-np.inf, np.inf),
    )
    if not best.success:
        raise _NoFit("not fitted: separation could not be ruled out")
    # A separating direction can be stretched until one margin is 1; without one the optimum is 0.
    return bool(-best.fun > 0.5)
