"""What was measured on the fish, and the ranges that count as agreeing with it, each with its reason.

The ranges were fixed before any model was fitted to them. A model that misses one differs; the range stays.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pnneuron.analysis.spikes import Shape

COOL, USUAL, WARM = 18.0, 27.0, 32.0
Q10, EOD_CV, RELAY_T2 = 1.62, 2e-4, 1.92
# The share of its frequency that each of five preparations kept, as its rhythm ended in low sodium.
LOW_SODIUM = (167 / 428, 256 / 567, 280 / 570, 185 / 530, 156 / 546)
SLIGHT_PERCENT = 20.0

_MOORTGAT = "Moortgat, Bullock and Sejnowski (2000), J Neurophysiol 83"
_SMITH, _LUCAS = "Smith and Zakon (2000), J Neurobiol", "Lucas et al. (2019)"
_IN_CODE = "second-hand, in the code of Shifman et al."


class Criterion(NamedTuple):
    """A measure agrees from `low` to `high`. `fish` is its value there, where the source gives one number."""

    fish: float | None
    low: float
    high: float
    unit: str = ""

    def holds(self, value: float | None) -> bool:
        """Tell whether a value agrees. One that could not be measured does not."""
        return value is not None and self.low <= value <= self.high


class Assay(NamedTuple):
    """An experiment. A model agrees if all `criteria` hold, of which the first is its `measure`.

    `seen` is the finding in words, `read` says where we read it, and `why` gives the reason for the ranges.
    """

    measure: str
    seen: str
    criteria: Mapping[str, Criterion]
    why: str
    source: str
    read: str = "abstract"
    level: str = ""  # what the protocol steps through, if it draws a curve


class Drug(NamedTuple):
    """A spike before a blocker, its `change` at one unknown level of it, and that of the frequency in %."""

    control: Shape
    change: Shape
    percent: float

    @property
    def criteria(self) -> dict[str, Criterion]:
        """The five changes: the trough's in mV, and the others in %."""
        shift, *_ = self.change
        found = {"trough": Criterion(shift, min(2 * shift, 0), max(2 * shift, 0), "mV")}
        for name, before, change in list(zip(FEATURES, self.control, self.change, strict=True))[1:]:
            percent, room = 100 * change / before, 20 if name == "width" else 10
            found[name] = Criterion(percent, percent - room, percent + room, "%")
        return found

    def changes(self, frequencies: np.ndarray, shapes: np.ndarray) -> dict[str, float]:
        """Read the five changes off a series, which starts with its control, where the frequency's is the fish's.

        Of several such places the best is taken, and without any the nearest. ``at`` is its position in the series.
        """
        beyond = np.sign(self.percent) * (100 * (frequencies / frequencies[0] - 1) - self.percent)
        before = np.flatnonzero(np.diff(beyond >= 0))
        places = before + beyond[before] / (beyond[before] - beyond[before + 1]) if len(before) else [beyond.argmax()]
        table = np.c_[shapes[:, 0] - shapes[0, 0], 100 * (shapes[:, 1:] / shapes[0, 1:] - 1)]
        rows = np.array([np.interp(places, np.arange(len(table)), column) for column in table.T]).T
        fish, low = np.array([criterion[:2] for criterion in self.criteria.values()]).T
        best = np.abs((rows - fish) / (fish - low)).max(axis=1).argmin()
        return dict(zip(FEATURES, rows[best].tolist(), strict=True)) | {"at": float(places[best])}


FEATURES = ("trough", "amplitude", "width", "rise", "fall")
DRUGS = {
    "na": Drug(Shape(-65.5, 30, 0.331, 179.5, 102.7), Shape(-10.1, -9, 0.189, -82.4, -41.6), -30),
    "k": Drug(Shape(-61.9, 27.9, 0.400, 141.3, 75.3), Shape(8.7, -15.3, 0.282, -102.2, -45.9), 20),
}
_YES = Criterion(1, 1, 1, "yes or no")


def _spike() -> dict[str, Criterion]:
    found = {}
    controls = np.array([drug.control for drug in DRUGS.values()]).T.tolist()
    for name, values, unit in zip(FEATURES, controls, ("mV", "mV", "ms", "mV/ms", "mV/ms"), strict=True):
        low, high = min(values), max(values)
        ends = (low - 10, high + 10) if name == "trough" else (0.9 * low, 1.1 * high)
        found[name] = Criterion((low + high) / 2, *ends, unit)
    return {"amplitude": found["amplitude"], **found}


_ABOUT = "The source says 'about', so within a factor of two."
_DRUG = (
    "No errors are given. The frequency gets 5 points, the amplitude and the slopes 10, and the width, whose change is "
    "the least certain, 20. The trough's sign and unit are our reading, so any change up to twice the fish's will do."
)

FITTED = {
    "frequency": Assay(
        "frequency",
        "600 to 1,000 Hz",
        {"frequency": Criterion(None, 600, 1000, "Hz")},
        "The range of the species.",
        "Bastian et al. (2001); Zupanc (2017)",
    ),
    "temperature": Assay(
        "Q10 of the frequency, 18 to 32 °C",
        "1.62, and linear",
        {"q10": Criterion(Q10, 0.9 * Q10, 1.1 * Q10), "bend": Criterion(0, 0, 3, "% of the span"), "lasts": _YES},
        "The Q10 was measured closely, so within a tenth. An exponential with that Q10 bends from its line by 5% of "
        "its span, so a linear curve must stay under 3%.",
        "Dunlap, Smith and Yekta (2000)",
        level="temperature (°C)",
    ),
    "spike": Assay(
        "amplitude of the pacemakers' spike",
        "28 and 30 mV, 0.33 and 0.40 ms wide",
        _spike(),
        "Between the two controls, or up to a tenth beyond. The trough is our reading, so it gets 10 mV.",
        _SMITH,
        _IN_CODE,
    ),
    "na_block": Assay(
        "change of frequency under Na block",
        "slower first, then smaller, then stops; six changes at -30% (TTX)",
        {
            "frequency": Criterion(-30, -100, -25, "%"),
            **DRUGS["na"].criteria,
            "early amplitude": Criterion(None, -10, math.inf, "%"),
            "stops": _YES,
        },
        f"{_DRUG} It slows first if, once it is 10% slower, it has lost under 10% of its amplitude.",
        _SMITH,
        _IN_CODE,
        "Na channels blocked",
    ),
    "coupling": Assay(
        "coupling coefficient", "about 0.02", {"coefficient": Criterion(0.02, 0.01, 0.04)}, _ABOUT, _MOORTGAT
    ),
    "injection": Assay(
        "current into one cell that leaves its period",
        "up to 10 nA shifts the phase, and the amplitude slightly",
        {
            "current": Criterion(10, 10, math.inf, "nA"),
            "phase shift": Criterion(None, 0.01, 0.5, "cycles"),
            "amplitude": Criterion(None, 0, SLIGHT_PERCENT, "%"),
        },
        "A phase has moved from 0.01 cycle on, as Lucas et al. count it. We take 'slightly' for up to a fifth.",
        _MOORTGAT,
    ),
    "phase_spread": Assay(
        "spread of phase among pacemakers",
        "about 2%",
        {"spread": Criterion(2, 1, 4, "% of the period")},
        _ABOUT,
        "Moortgat et al.; Lucas et al.",
        "second-hand, in Shifman et al.",
    ),
    "precision": Assay(
        "CV of the output's period, with channel noise",
        "down to 2e-4",
        {"cv": Criterion(EOD_CV, EOD_CV / 2, 2 * EOD_CV)},
        "Within a factor of two, which is a factor of four in the assumed unitary conductance.",
        "Moortgat et al. (1998)",
        "second-hand, in Lucas et al.",
    ),
}
HELD_OUT = {
    "k_block": Assay(
        "change of frequency under K block",
        "faster, then stops; six changes at +20% (4-AP)",
        {"frequency": Criterion(20, 15, math.inf, "%"), **DRUGS["k"].criteria, "stops": _YES},
        _DRUG,
        _SMITH,
        _IN_CODE,
        "K channels blocked",
    ),
    "low_sodium": Assay(
        "share of the frequency left as the rhythm ends in low sodium",
        "0.29 to 0.49, in A. albifrons at 22 °C",
        {"share": Criterion(float(np.median(LOW_SODIUM)), 0, 0.5), "stops": _YES},
        "All five preparations fell to half or less.",
        "Shifman et al. (2020)",
        "their data",
        "shift of E_Na (mV)",
    ),
    "chirp_recovery": Assay(
        "time out of step after a chirp of the measured size",
        "4 cycles",
        {
            "cycles": Criterion(4, 3, 6, "cycles"),
            "relay t2": Criterion(RELAY_T2, 1.877, 1.960, "periods"),
            "pacemaker t2": Criterion(1.95, 1.887, 1.998, "periods"),
        },
        "Their pairs were apart for four cycles, and five in a second series; one more either way. The second spike "
        "must come within their quartiles.",
        _LUCAS,
        "paper",
    ),
    "relay_lag": Assay(
        "large lags between pacemakers and relays (90th percentile)",
        "the largest lags, up to 0.13 and 0.19",
        {"lag": Criterion(0.16, 0.1, 0.25, "cycles"), "beyond pacemakers": Criterion(None, 0, 0.5, "cycles")},
        "Those two are the top tenth of 20 pairs, and get 30% more either way. The median lag must also exceed that "
        "among pacemakers.",
        _LUCAS,
        "paper",
    ),
    "cell_precision": Assay(
        "CV of a pacemaker's period, with channel noise",
        "only slightly above the discharge's",
        {"cv": Criterion(None, 0, 4 * EOD_CV)},
        "No number was readable. We take 'slightly' for up to twice the largest CV that agrees for the output.",
        _MOORTGAT,
    ),
    "strong_injection": Assay(
        "least hyperpolarizing current that disturbs a cell",
        "15 to 25 nA",
        {"current": Criterion(20, 15, 25, "nA")},
        "The currents of the source. How they disturb was not readable, so whatever 10 nA may not do counts.",
        _MOORTGAT,
    ),
}
SCORED = FITTED | HELD_OUT
UNSCORED = {
    "ca_block": Assay(
        "change of frequency under Ca block",
        "15 to 20% slower (Ni or Cd, both unspecific)",
        {"frequency": Criterion(-17.5, -40, -7.5, "%")},
        "Not scored: blockers of L, N, P and Q channels do nothing, so Ni and Cd may act elsewhere.",
        _SMITH,
        level="Ca channels blocked",
    ),
    "sex_difference": Assay(
        "shift of E_K that gives the sex difference",
        "males 880 Hz, females 740 Hz; the shift is not measured",
        {"shift": Criterion(None, -18, 18, "mV")},
        "Not scored: that potassium causes the difference is a hypothesis. 18 mV doubles the potassium outside.",
        "Zupanc (2017)",
        level="shift of E_K (mV)",
    ),
}
ASSAYS = SCORED | UNSCORED


def warming(temperatures: np.ndarray, frequencies: np.ndarray) -> dict[str, float]:
    """Return the Q10 between a rising curve's ends, and its largest distance from its line in % of its span."""
    q10 = (frequencies[-1] / frequencies[0]) ** (10 / (temperatures[-1] - temperatures[0]))
    line = np.polyval(np.polyfit(temperatures, frequencies, 1), temperatures)
    return {"q10": float(q10), "bend": float(100 * np.abs(frequencies - line).max() / (np.ptp(frequencies) or 1))}


def early_amplitude(frequencies: np.ndarray, amplitudes: np.ndarray) -> float:
    """Return the change of amplitude in % by the time a series is 10% slower, or else by its slowest."""
    slowing = np.maximum.accumulate(1 - frequencies / frequencies[0])
    return float(100 * (np.interp(0.1, slowing, amplitudes) / amplitudes[0] - 1))


def lags(pacemakers: np.ndarray, relays: np.ndarray) -> dict[str, float]:
    """Compare the lags between pacemakers and relays with those among pacemakers, given each cell's phase."""
    between, among = (np.abs((pacemakers[:, None] - others + 0.5) % 1 - 0.5) for others in (relays, pacemakers))
    usual = np.median(among[np.triu_indices(len(among), 1)]) if len(among) > 1 else 0.0
    return {"lag": float(np.percentile(between, 90)), "beyond pacemakers": float(np.median(between) - usual)}
