"""Each solver's floor of precision: the spread that it gives one noiseless pacemaker, whose true spread is 0.

python checks/precision_floor.py
"""

import pnneuron as pn
from pnneuron.sweeps.engine import precision_floor
from pnneuron.sweeps.spec import Spec

SOLVERS = [
    {"engine": "neuron", "atol": 1e-3},
    {"engine": "neuron"},
    {"engine": "neuron", "atol": 1e-7},
    {"engine": "fast"},
    {"engine": "fast", "dt": 0.00125},
]

if __name__ == "__main__":
    for settings in SOLVERS:
        floor = precision_floor(pn.Network([pn.ilies.PACEMAKER], v_init=-60.69), Spec({}, settings=settings))[1]
        print(f"{settings!s:40} IQR {floor['floor_iqr_hz']:.2g} Hz, CV {floor['floor_cv']:.1e}")
