import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

import pnneuron as pn
from pnneuron.stats import predictors
from pnneuron.sweeps import Terminated


def test_the_anova_is_type_two_on_ranks():
    rng = np.random.default_rng(0)
    phase, kind = rng.random(200), rng.choice(["p", "r"], 200, p=[0.8, 0.2])
    values = np.exp(3 * phase + rng.normal(size=200))
    data = pd.DataFrame({"y": pd.Series(values).rank(), "a": (phase * 5).astype(int), "b": kind})
    expected = anova_lm(ols("y ~ C(a) * C(b)", data).fit(), typ=2)[:3]
    found = pn.rank_anova(values, phase, kind)
    assert found[["df", "f", "p"]].to_numpy() == pytest.approx(expected[["df", "F", "PR(>F)"]].to_numpy())
    assert found["p"][0] < 1e-6 < 0.05 < found["p"][1]


def test_one_cell_type_leaves_its_terms_untested():
    found = pn.rank_anova(np.arange(20) % 7, np.arange(20) / 20, ["p"] * 20)
    assert list(found["p"].isna()) == [False, True, True]


def test_predictors_learn_a_planted_law_and_are_tested_on_other_graphs():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.5, 3, (300, 1))
    times = 40 / x[:, 0] + 20 + rng.normal(0, 1, 300)
    train, test = predictors.split_graphs(300, 1)
    assert sorted([*train, *test]) == list(range(300)) and len(test) == 60
    constant = predictors.inverse_constant(x[train, 0], times[train])
    assert constant == pytest.approx(curve_fit(lambda x, c: c / x, x[train, 0], times[train])[0][0])
    network = predictors.fit_network(x[train], times[train], 0)
    assert predictors.rmse(network(x[test]), times[test]) < 3 < predictors.rmse(constant / x[test, 0], times[test])


@pytest.mark.parametrize("interrupt", [KeyboardInterrupt, Terminated])
def test_an_interrupt_while_training_gives_no_half_trained_network(monkeypatch, interrupt):
    def stop(*_, **__):
        raise interrupt

    monkeypatch.setattr("sklearn.neural_network.MLPRegressor._backprop", stop)
    with pytest.raises(interrupt):
        predictors.fit_network(np.arange(30.0)[:, None], np.arange(30.0), 0)


def test_a_phase_just_below_zero_is_in_the_last_bin():
    values, phase = np.random.default_rng(0).random((2, 100))
    found, expected = (pn.rank_anova(values, [first, *phase[1:]], ["p", "r"] * 50) for first in (0.3 - 0.1 - 0.2, 0.99))
    assert list(found["df"]) == [4, 1, 4]
    pd.testing.assert_frame_equal(found, expected)
