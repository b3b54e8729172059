"""Polynomial GLMs, ANOVA on ranks, and predictors of synchronization time."""

from typing import Any

from pnneuron.arrays import UnitError, as_floats


def refuse_units(name: str, column: Any) -> None:
    """Refuse a predictor, of numbers or of words, that pandas or a list would strip of its unit."""
    try:
        as_floats(name, column, None, masked_as_nan=True)
    except UnitError:
        raise
    except ValueError:
        pass  # Words, or what a later check names.
