import datetime
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import quantities as pq

from pnneuron import InputError
from pnneuron.arrays import UnitError, as_floats

SPANS = pd.to_timedelta([0.5, 2], unit="s")


@pytest.mark.parametrize(
    "times",
    [
        [500, Fraction(2000)],
        iter([500, 2000]),
        pd.Series([500, 2000], index=["unit", "mask"], dtype="Int64"),
        np.ma.array([500, 2000]),
        np.array([0.5, 2]) * pq.s,
        [0.5 * pq.s, 2e6 * pq.us],
        SPANS,
        pd.Series(SPANS),
        list(SPANS),
        SPANS.to_pytimedelta(),
        [np.timedelta64(500, "ms"), datetime.timedelta(seconds=2)],
    ],
)
def test_times_come_out_in_the_unit_asked_for(times):
    found = as_floats("times", times, "ms")
    assert type(found) is np.ndarray and found == pytest.approx([500, 2000])


@pytest.mark.parametrize("library", ["quantities", "pint", "astropy.units", "unyt", "brian2.units"])
def test_quantities_are_converted_or_refused(library):
    units = pytest.importorskip(library)
    currents = np.array([5.0, 20]) * (units.UnitRegistry() if library == "pint" else units).pA
    for given in (currents, list(currents)):
        assert as_floats("currents", given, "nA") == pytest.approx([0.005, 0.02])
        for unit in ("mV", None, "S/cm²"):
            with pytest.raises(UnitError, match="currents must be"):
                as_floats("currents", given, unit)
    assert as_floats("currents", [currents, [1, 2]], "nA")[:, 0] == pytest.approx([0.005, 1])


def test_masks_are_refused_or_become_nan():
    masked = np.ma.array([1, 2], mask=[False, True])
    for given in (masked, list(masked), [masked]):
        with pytest.raises(InputError, match="masked"):
            as_floats("values", given, "mV")
        assert np.isnan(as_floats("values", given, "mV", masked_as_nan=True)).ravel().tolist() == [False, True]


@pytest.mark.parametrize(
    "given", ["12", ["1"], None, [1, None], [[1], [1, 2]], [1j], [10**400], {1: 2}, np.datetime64("2020"), SPANS]
)
def test_what_is_no_potential_is_refused(given):
    with pytest.raises(InputError, match="values must"):
        as_floats("values", given, "mV")
