"""The studies give the numbers that release 0.2.0 gave."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
STUDIES = {study.__name__: study for study in runpy.run_path(str(HERE / "studies.py"))["STUDIES"]}
RELEASED = json.loads((HERE / "studies.json").read_text("utf-8"))
# Processors round the fast engine's float32 differently, which these two magnify.
TOLERANCES = {"precision": 0.01, "synchronization": 0.01}


@pytest.mark.filterwarnings("ignore::pnneuron.errors.ModelWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_gives_its_released_numbers(name):
    found = STUDIES[name]()
    assert found.keys() == RELEASED[name].keys()
    for key, released in RELEASED[name].items():
        tolerance = 0 if key == "seed" else TOLERANCES.get(name, 1e-3)
        np.testing.assert_allclose(found[key], released, rtol=tolerance, err_msg=key)
