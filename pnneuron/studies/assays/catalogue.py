"""Each assay with what was measured in the fish, and the values that count as agreeing with it."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pnneuron.studies.assays import bath, electrodes
from pnneuron.studies.assays.preparation import Finding, Preparation

_MOORTGAT = "Moortgat, Bullock and Sejnowski (2000), J Neurophysiol 83"
_SMITH = "Smith and Zakon (2000), J Neurobiol"


class Assay(NamedTuple):
    """An experiment. `fish` is in `unit`, where the source gives one number; `seen` is the finding in words."""

    run: Callable[[Preparation], Finding]
    measure: str
    unit: str
    fish: float | None
    seen: str
    agrees: tuple[float, float]
    source: str
    level: str = ""  # what the protocol steps through, if it draws a curve


# A value given as "about" agrees within a factor of two, and the Q10, which was measured closely, within a quarter.
ASSAYS = {
    "temperature": Assay(
        bath.temperature,
        "Q10 of the frequency, 18 to 32 °C",
        "",
        1.62,
        "1.62",
        (1.62 / 1.25, 1.62 * 1.25),
        "Dunlap, Smith and Yekta (2000)",
        "temperature (°C)",
    ),
    "coupling": Assay(
        electrodes.coupling_coefficient, "coupling coefficient", "", 0.02, "about 0.02", (0.01, 0.04), _MOORTGAT
    ),
    "injection": Assay(
        electrodes.current_injection,
        "current into one cell that leaves its period",
        "nA",
        10,
        "up to 10 nA shifts only the phase",
        (10, math.inf),
        _MOORTGAT,
    ),
    "phase_spread": Assay(
        electrodes.phase_spread,
        "spread of phase among pacemakers",
        "% of the period",
        2,
        "about 2%",
        (1, 4),
        "as cited by Shifman et al. (2020)",
    ),
    "chirp_recovery": Assay(
        electrodes.chirp_recovery,
        "recovery from a chirp",
        "cycles",
        5,
        "within 5 cycles",
        (0, 5),
        "Lucas et al. (2019)",
    ),
    "na_block": Assay(
        partial(bath.block, channel="na", direction=-1, stops=True),
        "change of frequency under Na block",
        "%",
        None,
        "slower, then stops (TTX)",
        (-100, -1),
        _SMITH,
        "Na channels blocked",
    ),
    "k_block": Assay(
        partial(bath.block, channel="k", direction=1, stops=True),
        "change of frequency under K block",
        "%",
        20,
        "about 20% faster, then stops (4-AP)",
        (10, 40),
        _SMITH,
        "K channels blocked",
    ),
    "ca_block": Assay(
        partial(bath.block, channel="ca", direction=-1, stops=False),
        "change of frequency under Ca block",
        "%",
        -17.5,
        "15 to 20% slower (Ni or Cd, both unspecific)",
        (-40, -7.5),
        _SMITH,
        "Ca channels blocked",
    ),
    # 18 mV doubles the potassium outside.
    "sex_difference": Assay(
        bath.sex_difference,
        "shift of E_K that gives the sex difference",
        "mV",
        None,
        "males 880 Hz, females 740 Hz; the shift is not measured",
        (-18, 18),
        "Zupanc (2017)",
        "shift of E_K (mV)",
    ),
    "precision": Assay(
        electrodes.precision,
        "CV of the output's period, with channel noise of 20 pS",
        "",
        2e-4,
        "down to 2e-4",
        (1e-4, 4e-4),
        "Moortgat et al. (1998), as cited by Lucas et al. (2019)",
    ),
}
