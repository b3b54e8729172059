import datetime
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import quantities as pq

import pnneuron as pn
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


def test_the_measures_keep_units_and_masks():
    ms = np.arange(1, 60) * 1.25
    time, r = np.linspace(0, 20, 2001), np.linspace(0, 1, 2001)
    for unit in (lambda x: x / 1000 * pq.s, lambda x: pd.to_timedelta(x, unit="ms")):
        for source in (unit(ms), [unit(ms)] * 2, list(unit(ms))):
            assert pn.rhythm(source, window=unit(np.array([5.0, 50]))).frequency == pytest.approx(800)
        assert pn.firing_summary([unit(ms)])["frequency_hz"][0] == pytest.approx(800)
        assert pn.sync_time(unit(time), r) == pytest.approx(19.5)
        assert pn.cycle_onsets(unit(time), np.sin(time * np.pi - 1) * pq.nA)[0] == pytest.approx(1 / np.pi, abs=0.01)
    padded = np.ma.masked_equal([ms, np.r_[ms[:50], [0] * 9]], 0)
    assert [len(train) for train in pn.rhythm(padded).spikes] == [59, 50]
    holed = np.ma.masked_equal(ms, 10)
    for call in (pn.rhythm, pn.period_cv, pn.kuramoto, lambda x: pn.cycle_onsets(ms, x), lambda x: pn.sync_time(ms, x)):
        with pytest.raises(InputError, match="masked"):
            call(holed)


@pytest.mark.parametrize("value", [np.timedelta64(5, "s"), 5 * pq.s, 10**400])
def test_a_single_number_loses_no_unit(value):
    with pytest.raises(InputError, match=r"duration (must be a number|is too large)"):
        pn.Network([pn.ilies.PACEMAKER], duration=value)


def test_the_anova_leaves_out_masked_values_as_it_does_missing_ones():
    values, phase = np.random.default_rng(0).random((2, 60))
    kinds, masked = ["a", "b"] * 30, np.ma.masked_greater(values, 0.8)
    assert pn.rank_anova(masked, phase, kinds).equals(pn.rank_anova(masked.tolist(), phase, kinds))
    assert not pn.rank_anova(masked, phase, kinds).equals(pn.rank_anova(values * pq.ms, phase, kinds))
