"""A cubic spline that may have corners."""

import numpy as np
from scipy.interpolate import PPoly
from scipy.linalg import solve_banded

_LEAP = 3


def spline(t: np.ndarray, y: np.ndarray) -> tuple[PPoly, np.ndarray]:
    """Return the not-a-knot spline through the columns of `y`, and its slopes at `t`.

    A time that is given twice is a corner, and the pieces on its two sides know nothing of each other. A smooth
    spline would carry the steep start after a stimulus's jump back into the long step before it.
    """
    width = np.diff(t)
    safe = np.where(width > 0, width, 1.0)[:, None]
    chord = np.diff(y, axis=0) / safe
    # The two steps on each side of every sample, of no width beyond its piece.
    w, m = np.pad(width, 3), np.pad(chord, ((3, 3), (0, 0)))
    i = np.arange(len(t)) + 3
    lower, middle, upper = w[i].copy(), 2 * (w[i - 1] + w[i]), w[i - 1].copy()
    known = 3 * (w[i, None] * m[i - 1] + w[i - 1, None] * m[i])
    for ends, inward, outward, offsets in (
        (np.flatnonzero(w[i - 1] == 0), upper, lower, (0, 1, 2)),
        (np.flatnonzero((w[i] == 0) & (w[i - 1] > 0)), lower, upper, (-1, -2, -3)),
    ):
        near, second, third = (ends + 3 + offset for offset in offsets)
        a, b = w[near, None], w[second, None] * (w[near, None] > 0)
        cubic = (b > 0) & (w[third, None] > 0)
        both = np.where(cubic, a + b, 1.0)
        # A piece of two steps is a parabola, and of one a line.
        middle[ends] = np.where(cubic, b, 1.0)[:, 0]
        inward[ends], outward[ends] = np.where(cubic, both, b > 0)[:, 0], 0
        not_a_knot = ((a + 2 * both) * b * m[near] + a * a * m[second]) / both
        known[ends] = np.where(cubic, not_a_knot, (1 + (b > 0)) * m[near])
    # Where the steps lengthen quickly, the slope comes from the long ones, lest they magnify the short ones' noise.
    leaps = np.flatnonzero((w[i] > _LEAP * w[i - 1]) & (w[i - 1] > 0) & (w[i + 1] > 0))
    lower[leaps], middle[leaps], upper[leaps], j = 0, 1, 0, leaps + 3
    known[leaps] = m[j] - (m[j + 1] - m[j]) * (w[j] / (w[j] + w[j + 1]))[:, None]
    bands = np.array([np.roll(upper, 1), middle, np.roll(lower, -1)])
    slopes = solve_banded((1, 1), bands, known, check_finite=False)
    excess = (slopes[:-1] + slopes[1:] - 2 * chord) / safe
    coefficients = np.stack([excess / safe, (chord - slopes[:-1]) / safe - excess, slopes[:-1], y[:-1]])
    return PPoly.construct_fast(coefficients, t.copy()), slopes
