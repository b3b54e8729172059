"""What users pickled with a release opens, and still works."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pnneuron as pn


@pytest.mark.filterwarnings("ignore::pnneuron.errors.ModelWarning")
def test_released_pickles_open_and_work(release, tmp_path):
    release.python(Path(__file__).with_name("pickles.py"), cwd=tmp_path)
    old = pickle.loads((tmp_path / "all.pickle").read_bytes())
    assert all(repr(item) for item in old.values())

    network, result = old["network"], old["result"]
    assert network.cells[0] == pn.ilies.PACEMAKER and result.network == network
    np.testing.assert_allclose(pn.simulate(network, "fast").spikes[0], result.spikes[0], atol=2e-3)
    assert len(pn.simulate(result.continuation(duration=10), "fast").spikes[0]) > 5
    assert pn.with_parameters(network, {"relay.k.reversal": -64}).cells[7].sections[0].channels[1].reversal == -64

    settled, trial = old["settled"], old["trial"]
    assert settled.locked and settled.describe()["frequency_hz"] == settled.frequency
    again = settled.stimulate([6], phase=0.5).response.resetting()
    np.testing.assert_allclose(again["t1"], trial.response.resetting()["t1"], atol=1e-3)
    assert old["diagram"].hopf[0].value == pytest.approx(-12.48, abs=0.01)
    assert old["recording"].rate == pytest.approx(20_000)
    if release.version == "0.1.0":
        return

    driven = old["driven"]
    again = pn.simulate(driven.network, "fast", probes=driven.probes)
    for cell in (1, 6):
        np.testing.assert_allclose(again.spikes[cell], driven.spikes[cell], atol=2e-3)
    np.testing.assert_array_equal(again.signals, driven.signals)
    assert len(pn.simulate(driven.continuation(duration=10), "fast").spikes[1]) > 5
    assert old["precision"].cv == pytest.approx(0.001 / 1.3, rel=0.1) and old["locking"].locked
    pair = old["response"].interaction(pn.Junction("ohmic", 1))
    assert pair.locking_range == pytest.approx(old["interaction"].locking_range)
    assert old["response"].accumulating_cv(pn.ChannelNoise(20)) == pytest.approx(3.84e-3, rel=0.02)
    for name, study in old.items():
        if name.startswith("study"):
            assert isinstance(study, pn.StudyResult) and study.figures
            assert all(study.plot(figure).axes for figure in study.figures)
            plt.close("all")
