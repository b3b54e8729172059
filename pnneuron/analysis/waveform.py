"""Going."""

import numpy as np


def spike_shape(time: np.ndarray, v: np.ndarray) -> dict[str, float]:
    """Return the amplitude (mV), and the peak rates of rise and of fall (mV/ms, both positive)."""
    rate = np.gradient(v, time)
    return {"amplitude": float(np.ptp(v)), "rise_rate": float(rate.max()), "fall_rate": float(-rate.min())}
