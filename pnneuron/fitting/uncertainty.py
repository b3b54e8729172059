"""How well the data fix a fit's parameters, and how each measure answers to each parameter."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import norm

from pnneuron.engines import Solver, simulate
from pnneuron.errors import InputError, check_number, collected_warnings, warn
from pnneuron.fitting.problem import Bench, Failure, Family, Outcome, Problem, built, candidate, slopes, solver_for
from pnneuron.fitting.targets import Reading, Target, labelled

Z95 = float(norm.ppf(0.975))
AT_BOUND = 0.01
# A parameter is determined if its interval, before the bounds cut it, is narrower than this share of them.
_DETERMINED = 0.5
# Where the data say nothing, the bounds do: an SD of half their range covers it from either end.
_PRIOR = 1 / 0.5**2
_ROUNDS, _FIRST_STEP, _GROWTH, _LONGEST_STEP = 4, 1e-3, 10.0, 0.1
_SERIES = 20
_LEVEL_STEP = 10.0
_BENT = 0.25


class Spread(NamedTuple):
    """The `covariance` of the free parameters in the unit cube, and the ends of their 95% intervals."""

    covariance: np.ndarray
    low: np.ndarray
    high: np.ndarray
    determined: np.ndarray

    @property
    def correlations(self) -> np.ndarray:
        """The correlation of each pair."""
        deviations = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(deviations, deviations)


def intervals(problem: Problem, point: np.ndarray, outcome: Outcome, rivals: np.ndarray) -> Spread:
    """Return linear intervals about the best `point`, widened to hold the `rivals` that fit as well.

    Slopes along the parameters' own axes would let rounding pass for information wherever two of them trade off. So
    they are taken again along the principal axes, over about one standard error.
    """
    size = len(point)
    if outcome.failure:
        return Spread(np.eye(size) / _PRIOR, np.zeros(size), np.ones(size), np.zeros(size, bool))
    steps = _FIRST_STEP * np.eye(size)
    for done in range(1, _ROUNDS + 1):
        jacobian = slopes(problem, point, outcome.residuals, steps)
        inverse = np.linalg.inv(jacobian.T @ jacobian + _PRIOR * np.eye(size))
        variances, axes = np.linalg.eigh(inverse)
        longest = min(_FIRST_STEP * _GROWTH**done, _LONGEST_STEP)
        steps = (axes * np.sqrt(variances.clip(1e-10, longest**2))).T
    ends = np.cumsum([len(reading.residuals) for reading in outcome.readings])  # type: ignore[union-attr]
    parts = zip(np.split(jacobian, ends[:-1]), np.split(outcome.residuals, ends[:-1]), strict=True)
    scatter = sum(rows.T @ _noise_times(residuals, rows) for rows, residuals in parts)
    covariance = inverse @ (scatter + _PRIOR * np.eye(size)) @ inverse
    reach = Z95 * np.sqrt(np.diag(covariance))
    covered = np.vstack([point - reach, point + reach, rivals])
    low, high = covered.min(axis=0), covered.max(axis=0)
    return Spread(covariance, low.clip(0, 1), high.clip(0, 1), high - low < _DETERMINED)


def _noise_times(residuals: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Multiply by the covariance of one target's errors: at least its tolerance, and as correlated as its residuals."""
    variance = float(np.mean(residuals**2))
    if len(residuals) < _SERIES or not variance:
        return max(variance, 1) * rows
    decay = np.clip(np.mean(residuals[1:] * residuals[:-1]) / variance, 0, 1)
    forwards, backwards = (lfilter([1], [1, -decay], x, axis=0) for x in (rows, rows[::-1]))
    return variance * (forwards + backwards[::-1] - rows) + max(1 - variance, 0) * rows


def sensitivity(
    model: Any,
    parameters: Iterable[str] | Mapping[str, float],
    measures: Any,
    *,
    engine: str | Solver | None = None,
    step: float = 0.01,
    record_step: float = 0.01,
) -> pd.DataFrame:
    """Find how each measure answers to a small change in each parameter.

    Parameters
    ----------
    model : Cell, Network or callable
        As in `fit`.
    parameters : sequence of str, or mapping of str to float
        Their names; or names with the values to start from, which a function needs. Where a name covers numbers that
        differ, all move together, and its value is their mean.
    measures : sequence
        Columns of `Rhythm.cells`, functions of a `Result` or, for an experiment of its own, a `Target`.
    engine : {"fast", "neuron"}, optional
        By default the fast engine, if it can run the model.
    step : float
        Each parameter moves both ways by this share of its value. A potential or a temperature moves by ten times it
        in mV or °C, and a parameter that is 0 by `step` itself.
    record_step : float
        ms.

    Returns
    -------
    DataFrame
        A row for each ``parameter``, with its ``value`` and ``unit``, and each ``measure``, with what was ``measured``.
        ``slope`` is the change per unit, and ``elasticity`` the change in % for 1%, which a potential has none of.
        ``linear`` is false where the two steps disagree by over a quarter. An array has a row for each element.

    Examples
    --------
    >>> import pnneuron as pn
    >>> table = pn.sensitivity(pn.ilies.PACEMAKER, ["k.reversal", "na.g_max"], ["frequency_hz"])
    >>> list(table["parameter"])
    ['k.reversal', 'na.g_max']
    """
    family, values = _starting(model, parameters)
    listed = measures if isinstance(measures, list | tuple) else [measures]
    targets = tuple(each if isinstance(each, Target) else Target(each) for each in listed)
    if not targets:
        raise InputError('`measures` is empty; give at least one, such as "frequency_hz"')
    levels = np.array(family.parameters.scales) == "level" if family.parameters else np.zeros(len(values), bool)
    step = check_number("step", step, above=0, at_most=0.5)
    steps = step * np.where(levels, _LEVEL_STEP, np.where(values, np.abs(values), 1))
    network = candidate(family.build(values.tolist()))
    bench = Bench(targets, solver_for(engine, network), record_step)
    with collected_warnings("first", ignore=["threshold"]):
        (middle,) = bench.outcomes([network], simulate)
    with collected_warnings():
        moved = bench.outcomes([built(family, x) for x in (values + np.r_[np.diag(steps), -np.diag(steps)]).tolist()])
    rows = []
    for j, (label, reading) in enumerate(zip(labelled(targets), middle.readings, strict=True)):
        if isinstance(reading, Failure):
            raise InputError(f"{label} cannot be measured in this model: {reading.reason}")
        for i, (name, unit) in enumerate(zip(family.names, family.units, strict=True)):
            sides = [moved[i].readings[j], moved[i + len(values)].readings[j]]
            found = _response(f"{label} against {name}", reading, sides, steps[i])
            for k, (measured, slope, linear) in enumerate(zip(*found, strict=True)):
                measure = f"{label}[{k}]" if reading.model.size > 1 else label
                elasticity = slope * values[i] / measured if measured and not levels[i] else np.nan
                rows.append((name, values[i], unit, measure, measured, slope, elasticity, linear))
    columns = ["parameter", "value", "unit", "measure", "measured", "slope", "elasticity", "linear"]
    table = pd.DataFrame(rows, columns=columns)
    if len(bent := table[~table["linear"]]):
        first = f"{bent['measure'].iloc[0]} against {bent['parameter'].iloc[0]}"
        warn(
            "sensitivity",
            f"{len(bent)} slope(s), such as {first}, differ between a step up and one down; try another `step`",
        )
    return table


def _starting(model: Any, parameters: Any) -> tuple[Family, np.ndarray]:
    listed = [parameters] if isinstance(parameters, str) else parameters
    names = tuple(listed) if isinstance(listed, Iterable) else ()
    if not names:
        raise InputError(f'parameters are a list of names, such as ["k.reversal"], not {parameters!r}')
    family = Family(model, names, shifted=True)
    if isinstance(parameters, Mapping):
        return family, np.array([check_number(name, value) for name, value in parameters.items()])
    if family.parameters is None:
        raise InputError('a function has no values of its own; give the parameters as {"name": value}')
    return family, family.parameters.values


def _response(
    what: str, middle: Reading, sides: Sequence[Reading | Failure], step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each element's value, its slope, and whether both steps give that slope."""
    measured = middle.model.ravel()
    usable = [(x, sign) for x, sign in zip(sides, (1, -1), strict=True) if isinstance(x, Reading)]
    found = [sign * (x.model.ravel() - measured) / step for x, sign in usable if x.model.size == measured.size]
    if not found:
        raise InputError(f"{what} is lost on both sides of the model; lower `step`")
    # A step out of a parameter's range says nothing of the model. One that silences it does.
    whole = len(found) + sum(isinstance(x, Failure) and x.kind == "refused" for x in sides) == 2
    slope, rounding = np.mean(found, axis=0), 1e-4 * np.abs(measured).max() / step
    return measured, slope, whole & (np.ptp(found, axis=0) <= _BENT * np.abs(slope) + rounding)
