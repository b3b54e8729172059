"""Chirps and rises: where a clock's frequency leaves a steady level, and comes back.

The frequency is averaged over 1, 2, 4, ... cycles in turn. Each peak that stands out from the noise of that average is
measured and then cut out, so that a rise shows once the chirps on it are gone.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

from pnneuron.analysis.trains import as_trains, warn_of_seconds
from pnneuron.errors import InputError, check_number, warn
from pnneuron.model import Result

if TYPE_CHECKING:
    import pandas as pd

MIN_CYCLES = 20
# An interval is no single cycle if it is off by this share of the period, and a longer gap is not counted through.
OFF_SHARE, LONGEST_BRIDGE = 0.25, 12
_COLUMNS = {"kind": str, "time_ms": float, "size_hz": float, "duration_ms": float, "complete": bool}
_CHIRP_MS, _CHIRP_HZ_PER_MS = 25.0, 1.0
# As a share of the frequency. Fish at rest wander by nearly this much.
_LEAST_SIZE = 1 / 300
# In SDs: a peak over the noise, and over a random walk of the frequency, whose peaks are far from Gaussian.
_OVER_NOISE, _OVER_WALK = 6.0, 16.0
# In cycles: a recorder's sample, by which times can jump even when they were interpolated.
_SAMPLE = 0.06
# A dense train of chirps looks like a frequency that wanders by more than this share, but it rests between them.
_MOST_WANDER = 0.03
# The longest chirp, and the least gap between two: about 60 and 10 ms. No fish chirps again so soon.
_CHIRP_CYCLES, _GAP_CYCLES = 48, 8
_IRREGULAR_CV = 0.15
_MAD, _ROUNDING = 0.6745, 1e-9
# The span of the middle third of a Gaussian, in SDs.
_THIRD = 0.86
# In a peak's own spans: how far to each side noise with a memory may have peaks like it.
_AROUND = 60


class Excursion(NamedTuple):
    """One departure of the frequency, in the unit of the times. It has died away outside `start` to `end`."""

    peak: float
    size: float  # negative for a fall
    duration: float
    onset: float  # where `duration` begins
    complete: bool
    start: float
    end: float


class _Average(NamedTuple):
    """The mean period over `width` cycles, at every `stride`-th cycle."""

    width: int
    stride: int
    means: np.ndarray
    bends: np.ndarray  # how far each is from those a width before and after it, scaled to the SD of one
    noise: float


class _Peak(NamedTuple):
    """A peak as measured, in cycles and in shares of the frequency."""

    at: int
    size: float
    left: float
    right: float
    unrest: float  # the SD of the level around it
    returns: bool

    @property
    def span(self) -> float:
        return self.right - self.left


def modulations(times: Any, *, min_size: float | None = None) -> "pd.DataFrame":
    """Find the chirps and rises in the cycle times of a fish or a model.

    Each is a peak of the frequency that stands out from the noise and from a steady level around it. Missed and extra
    cycles, drift, a lasting step and the start of a run are none. Falls are not listed either.
    A warning tells of falls and of steps.

    Parameters
    ----------
    times : array, sequence of arrays, or Result
        The time of each cycle, ms. Of several trains or a `Result`, each cell is searched apart.
    min_size : float, optional
        The least size to list, Hz; by default 1/300 of the frequency. A model without noise allows far less.

    Returns
    -------
    DataFrame
        A row for each, in order of time, and with a first column ``cell`` unless `times` is one train.

        - ``kind``: ``"chirp"`` if it lasts under 25 ms, or has more Hz than it has ms; otherwise ``"rise"``.
        - ``time_ms``: its peak.
        - ``size_hz``: the peak's height above the frequency before it. For a chirp on a rise, that is the rise's.
        - ``duration_ms``: its full width at half of that height.
        - ``complete``: False if the times end within that width, so that the duration is too short.
    """
    trains = as_trains(times)
    if min_size is not None:
        min_size = check_number("`min_size`", min_size, above=0) / 1000
    clocks = {cell: train for cell, train in enumerate(trains) if _is_clock(train)}
    needed = f"{MIN_CYCLES + 1} or more times of regular cycles"
    if not clocks:
        raise InputError(f"modulations needs {needed}; these are too few, or too irregular to be those of a clock")
    if len(clocks) < len(trains):
        warn("cycles", f"{len(trains) - len(clocks)} of {len(trains)} cells were not searched, for want of {needed}")
    warn_of_seconds(1000 / min(float(np.median(np.diff(train))) for train in clocks.values()))
    searches = {cell: _Search(train, min_size) for cell, train in clocks.items()}
    _warn_of_unlisted(list(searches.values()))
    table = modulation_table({cell: search.found for cell, search in searches.items()}, "cell")
    return table if len(trains) > 1 or isinstance(times, Result) else table.drop(columns="cell")


def modulation_table(found: Mapping[int, Iterable[Excursion]], source: str) -> "pd.DataFrame":
    """Tabulate the chirps and rises of numbered trains in ms, with the numbers in a column named `source`."""
    import pandas as pd

    rows = [(number, *_row(each)) for number, train in found.items() for each in train if each.size > 0]
    table = pd.DataFrame(rows, columns=[source, *_COLUMNS]).astype({source: int} | _COLUMNS)
    return table.sort_values("time_ms", kind="stable", ignore_index=True)


def _warn_of_unlisted(searches: list["_Search"]) -> None:
    if falls := [each for search in searches for each in search.found if each.size < 0]:
        deepest = min(falls, key=lambda each: each.size)
        where = f"the deepest is of {-1000 * deepest.size:.3g} Hz, at {deepest.peak:,.0f} ms"
        warn("falls", f"the frequency has falls, which are not listed: {len(falls):,} in all, and {where}")
    if steps := [time for search in searches if (time := search.step()) is not None]:
        warn(
            "excursion",
            f"near {min(steps):,.0f} ms the frequency changes in a way that is not listed, such as by a lasting step; "
            "a chirp or rise must begin to fall back, and have a steady stretch before or after it",
        )


def _row(found: Excursion) -> tuple[str, float, float, float, bool]:
    size = 1000 * found.size
    chirp = found.duration < max(_CHIRP_MS, size / _CHIRP_HZ_PER_MS)
    return "chirp" if chirp else "rise", found.peak, size, found.duration, found.complete


def _is_clock(times: np.ndarray) -> bool:
    return len(times) > MIN_CYCLES and _scatter(np.diff(times)) < _IRREGULAR_CV


def _scatter(intervals: np.ndarray) -> float:
    """Return the CV from one interval to the next, to which drift and rare events add nothing."""
    return float(np.median(np.abs(np.diff(intervals)) / intervals[1:]) / _MAD / np.sqrt(2))


def least_shift(intervals: np.ndarray) -> float:
    """Return the least shift of phase, in cycles, that the sampling of the times cannot explain."""
    return max(1.5 * sampling_grid(intervals / np.median(intervals)), min(_SAMPLE, 12 * _scatter(intervals)))


def sampling_grid(periods: np.ndarray) -> float:
    """Return the spacing of the grid that the periods lie on, or 0. Nearly all of them may be equal."""
    steps = np.abs(np.diff(periods))
    steps = steps[(steps > 1e-3) & (steps < OFF_SHARE)]
    if not len(steps):
        return 0.0
    bins = np.rint(steps * 1000).astype(int)
    spacing = float(np.median(steps[np.abs(bins - np.bincount(bins).argmax()) <= 1]))
    off = np.abs(periods / spacing - np.rint(periods / spacing))
    # The steps of a chirp in a clock without noise may fit the period by chance, but they do not repeat.
    repeats = np.sum(np.abs(steps / spacing - 1) < 0.02) >= np.clip(len(steps) / 2, 2, 6)
    return spacing if repeats and np.quantile(off, 0.75) < 0.1 else 0.0


def _mended(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of each cycle, and its period, as if none were missed, added or misplaced."""
    slack = max(2.5 * _scatter(np.diff(times)), least_shift(np.diff(times)), 1e-3)
    # The first and last intervals are often parts of a cycle.
    times = _without_extras(times, max(slack, 0.02))[1:-1]
    intervals = np.diff(times)
    usual = ndimage.median_filter(intervals, min(101, len(intervals)), mode="reflect")
    off = intervals / usual - 1
    misplaced = np.flatnonzero((np.abs(off[:-1] + off[1:]) < slack) & (np.abs(off[:-1] - off[1:]) > 2 * slack))
    intervals[misplaced] = intervals[misplaced + 1] = (intervals[misplaced] + intervals[misplaced + 1]) / 2
    # Within a large chirp a gap may be no longer than the usual cycle, but it is longer than those on both sides.
    gap = intervals > (1 + max(OFF_SHARE, 2.5 * slack)) * np.minimum(ndimage.grey_opening(intervals, 7), usual)
    around = np.interp(np.arange(len(gap)), np.flatnonzero(~gap), ndimage.uniform_filter1d(intervals[~gap], 6))
    counts = np.where(gap, np.clip(np.rint(intervals / around), 1, LONGEST_BRIDGE), 1).astype(int)
    in_phase = ~gap | (np.abs(intervals / around - counts) < slack)
    # Any other gap counts as one cycle, since more would multiply the error of the guess.
    counts[~in_phase] = 1
    bounds = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), times)
    return bounds, np.repeat(np.where(in_phase, intervals / counts, around), counts)


def _without_extras(times: np.ndarray, slack: float) -> np.ndarray:
    """Drop each time that splits a cycle."""
    intervals = np.diff(times)
    usual = ndimage.median_filter(intervals, 15, mode="reflect")
    beside = np.pad(intervals, 1, mode="edge")
    longest = np.clip(np.maximum(beside[:-3], beside[3:]), usual[1:], 1.15 * usual[1:]) * (1 + slack)
    kept, last = np.ones(len(times), bool), times[0]
    for i in np.flatnonzero(intervals[:-1] + intervals[1:] < longest) + 1:
        last = times[i - 1] if kept[i - 1] else last
        due = last + usual[i]
        kept[i] = times[i + 1] - last > longest[i - 1] or abs(times[i] - due) < abs(times[i + 1] - due)
    return times[kept]


def _averages(periods: np.ndarray) -> Iterator[_Average]:
    """Average over 1, 2, 4, ... cycles. The stride grows with the width, which keeps the cost linear."""
    width, stride, means = 1, 1, periods
    while width <= len(periods) / 8:
        lag = width // stride
        bends = np.abs(means[2 * lag :] - 2 * means[lag:-lag] + means[: -2 * lag]) / np.sqrt(6)
        yield _Average(width, stride, means, bends, float(np.median(bends)) / _MAD + 1e-12)
        padded = np.pad(means, lag, mode="symmetric")
        width, means = 2 * width, (padded[2 * lag :] + 2 * means + padded[: -2 * lag]) / 4
        if lag == 4:
            stride, means = 2 * stride, means[::2]


def _smoothed(periods: np.ndarray, width: int) -> np.ndarray:
    """Average at every cycle as `_averages` does: with weights in a triangle, which leave little of the jitter."""
    return ndimage.uniform_filter1d(ndimage.uniform_filter1d(periods, width), width, origin=width % 2 - 1)


def has_excursion(periods: np.ndarray, shift: float) -> bool:
    """Tell whether a few stretches hold much of the variance, over any number of cycles. See `least_shift`."""
    for width, _, _, bends, noise in _averages(periods):
        far = bends[bends > max(_OVER_NOISE * noise, shift / width)]
        if 4 <= width <= len(periods) / 32 and far @ far > 0.2 * (bends @ bends):
            return True
    return False


class _Search:
    """One train's periods, as shares of the usual one, from which each excursion is cut as it is found."""

    def __init__(self, times: np.ndarray, min_size: float | None) -> None:
        self.bounds, periods = _mended(times)
        self.period = float(np.median(periods))
        self.periods = periods / self.period
        self.least_size = _LEAST_SIZE if min_size is None else min_size * self.period
        self.least_shift = least_shift(np.diff(times))
        self.found: list[Excursion] = []
        # For each cycle, the excursion that was last cut from it, or -1.
        self.cut_by = np.full(len(periods), -1)
        self.average()
        for width, sign in itertools.product(self.averages, (1, -1)):
            self.scan(width, sign)
        self.found = _joined(self.found, self.period)

    def average(self) -> None:
        """Average what is left, and estimate the noise of each average."""
        self.averages = {each.width: each for each in _averages(self.periods)}
        self.noise: dict[int, float] = {}
        for width, each in self.averages.items():
            # No noise grows faster than a random walk's. What does is made of the events themselves.
            noise = min(each.noise, np.sqrt(2) * self.noise[width // 2]) if width > 4 else each.noise
            # On a sampling grid most periods may be equal, which leaves a median no noise to see.
            self.noise[width] = max(noise, self.least_shift / width / _OVER_NOISE)

    def wander(self, span: float) -> float:
        """Return the most by which a random walk of the frequency may move in `span` cycles, as an SD."""
        widest = max(min(4 * span, len(self.periods) / 24), 1)
        return float(min(noise * np.sqrt(span / width) for width, noise in self.noise.items() if width <= widest))

    def spread(self, peak: _Peak, width: int) -> float:
        """Return the SD of the frequency far around a peak, from the third of it that is closest together."""
        average, reach = self.averages[width], round(_AROUND * peak.span)
        means = np.sort(average.means[max(peak.at - reach, 0) // average.stride : (peak.at + reach) // average.stride])
        third = len(means) // 3
        return float((means[third:] - means[: len(means) - third]).min() / _THIRD)

    def scan(self, width: int, sign: int) -> None:
        """Cut out the peaks, or with a `sign` of -1 the troughs, that show in the average over `width` cycles."""
        average, stale = self.averages[width], np.zeros(len(self.periods), bool)
        least = max(_OVER_NOISE * self.noise[width], self.least_size / 2)
        reach = 8 * width // average.stride
        peaks = signal.find_peaks(sign / average.means, prominence=least, wlen=2 * reach + 1, plateau_size=(1, reach))
        for at in (peaks[0] * average.stride).tolist():
            if not stale[at] and (peak := self.measure(at, width, sign)):
                stale[self.cut(peak, sign)] = True
        if stale.any():
            self.average()

    def measure(self, at: int, seen: int, sign: int) -> _Peak | None:
        """Widen the view of a peak until it holds the level on both sides. Return None unless it stands out."""
        lead, span, width = seen / 2, float(seen), seen
        for turn in range(1, 13):
            peak = self.view(at, lead, span, width, sign)
            # A long one waits for a wider average, by when the chirps on it are gone.
            if peak is None or peak.span > max(8 * seen, _CHIRP_CYCLES):
                return None
            # The narrowest average that is quiet enough, and none so wide that it would flatten the peak.
            noisy = width <= 4 and self.noise[max(width // 2, 1)] > peak.size / 12
            widest = max(peak.span / 2.5, 2 if noisy else 1)
            fitting = [each for each in self.noise if each <= widest]
            best = min(fitting, key=lambda each: max(self.noise[each], peak.size / 40))
            # Noise may keep the last digits from settling, so each turn asks for less.
            moved = max(abs(peak.span - span), abs(peak.at - peak.left - lead)) / span
            if moved < 0.04 * turn and (best == width or turn > 4):
                break
            at, lead, span, width = peak.at, peak.at - peak.left, peak.span, best
        else:
            return None
        walk = min(_OVER_WALK * self.wander(peak.span), _MOST_WANDER)
        least = max(self.least_size, walk, _OVER_NOISE * self.spread(peak, width))
        views = {seen: self.view(at, lead, span, seen, sign), width: peak}
        clear = any(each and each.size > _OVER_NOISE * max(self.noise[w], each.unrest) for w, each in views.items())
        return peak if clear and peak.size > least and peak.returns else None

    def view(self, at: int, lead: float, span: float, width: int, sign: int) -> _Peak | None:
        """Measure the peak near `at` against what would flank it if it were `span` wide, `lead` of it before."""
        reach = round(4 * span) + 40
        first = max(at - reach, 0)
        rate, noise = sign / _smoothed(self.periods[first : at + reach], width), self.noise[width]
        near = max(at - first - int(span / 2), 0)
        top = near + int(np.argmax(rate[near : at - first + int(span / 2) + 1]))
        gap, length = round(1.25 * span) + 1, max(round(2 * span), 24)
        before = rate[: max(top - min(gap, round(3 * lead) + width), 0)][-length:]
        after = rate[top + gap :][:length]
        flanks = [
            flank for flank, least in ((before, lead), (after, span / 2)) if len(flank) >= max(least, span / 8, 6)
        ]
        if not flanks:
            return None
        rate = rate - np.median(flanks[0])
        size = float(rate[top])
        left, right = (_half_width(side, noise) for side in (rate[top::-1], rate[top:]))
        if size < _ROUNDING or left >= top:
            return None
        # A run's start-up overshoots without having rested at the level that it ends on.
        if flanks[0] is after and np.median(np.abs(rate[: top - int(left)])) > 0.3 * size:
            return None
        deviations = [np.abs(flank - np.median(flank)) for flank in flanks]
        unrest = float(max(np.median(deviations[0]), np.median(np.concatenate(deviations))) / _MAD)
        returns = top + right < len(rate) - 1 or rate[-1 - int(span / 8) :].mean() < 0.9 * size - 4 * noise
        return _Peak(first + top, size, first + top - left, first + top + right, unrest, bool(returns))

    def cut(self, peak: _Peak, sign: int) -> slice:
        """Put a straight line in the place of a peak, out to where it stops dying away, and note it."""
        step, last = max(round(peak.span / 2), 1), len(self.periods) - 1
        first = max(int(peak.left) - 24 * step, 0)
        periods = _smoothed(self.periods[first : int(peak.right) + 24 * step], step)
        ends = []
        for path in (range(int(peak.left) - first, -1, -step), range(int(peak.right) - first, len(periods), step)):
            dying = np.append(sign * np.diff(periods[path]) > min(self.least_size / 8, peak.size / 100), False)
            ends.append(path[min(int(np.argmin(dying)) + 1, len(path) - 1)])
        start, end, levels = first + ends[0], first + ends[1], periods[ends]
        if end + step > last:
            end, levels[1] = last, levels[0]
        elif start < step:
            start, levels[0] = 0, levels[1]
        self.periods[start : end + 1] = np.linspace(levels[0], levels[1], end + 1 - start)
        at, left, right = ndimage.map_coordinates(self.bounds, np.add([[peak.at, peak.left, peak.right]], 0.5), order=1)
        size, part = sign * peak.size / self.period, slice(start, end + 1)
        self.note(
            Excursion(at, size, right - left, left, peak.right < last, self.bounds[start], self.bounds[end + 1]), part
        )
        return part

    def note(self, new: Excursion, part: slice) -> None:
        """List an excursion that was cut from `part`, unless it is one with an earlier one. The larger then stays."""
        for index in np.unique(self.cut_by[part]).tolist():
            if index >= 0 and self.are_one(old := self.found[index], new):
                larger = old if new.size < 0 < old.size else max(old, new, key=lambda each: abs(each.size))
                self.found[index] = larger._replace(start=min(old.start, new.start), end=max(old.end, new.end))
                self.cut_by[part] = index
                return
        self.cut_by[part] = len(self.found)
        self.found.append(new)

    def are_one(self, old: Excursion, new: Excursion) -> bool:
        """Tell whether `new`, which touches `old`, is its undershoot or the rest of it, and not a rise under it."""
        if new.size * old.size < 0:
            return new.size < 0 and -new.size < old.size
        if new.duration > max(4 * old.duration, _CHIRP_CYCLES * self.period):
            return False
        # Missed cycles can split a large chirp.
        reach = MIN_CYCLES * self.period if max(old.size, new.size) * self.period > OFF_SHARE else new.duration
        return abs(new.peak - old.peak) < reach or (
            old.start < new.peak < old.end and abs(new.size) < abs(old.size) / 2
        )

    def step(self) -> float | None:
        """Return the time of any abrupt change that is left, other than the start-up and the seams of cuts."""
        cuts = np.cumsum(self.cut_by >= 0)
        for width, stride, _, bends, noise in self.averages.values():
            far = bends > max(2 * _OVER_NOISE * noise, self.least_size / 2, self.least_shift / width)
            if width < 4 or far[: max(width, MIN_CYCLES) // stride].any():
                continue
            at = np.flatnonzero(far) * stride + width
            seam = cuts[np.minimum(at + 2 * width, len(cuts) - 1)] > cuts[np.maximum(at - 2 * width, 0)]
            if not seam.all():
                return float(self.bounds[at[~seam][np.argmax(bends[far][~seam])]])
        return None


def _joined(found: list[Excursion], period: float) -> list[Excursion]:
    """Join the peaks and troughs of each ragged chirp into one, which spans those of half its size or more."""
    joined = [each for each in found if each.duration > _CHIRP_CYCLES * period]
    groups: list[list[Excursion]] = []
    reach = -np.inf
    for each in sorted(set(found) - set(joined), key=lambda each: each.onset):
        if each.onset > reach:
            groups.append([])
        groups[-1].append(each)
        reach = max(reach, each.onset + each.duration + _GAP_CYCLES * period)
    for group in groups:
        top = max(group, key=lambda each: (each.size > 0, abs(each.size)))
        high = [each for each in group if each.size / top.size >= 0.5]
        duration = max(each.onset + each.duration for each in high) - high[0].onset
        start, end = min(each.start for each in group), max(each.end for each in group)
        joined.append(Excursion(top.peak, top.size, duration, high[0].onset, high[-1].complete, start, end))
    return joined


def _half_width(side: np.ndarray, noise: float) -> float:
    """Return where one side of a peak is down to half for good, and not by noise; or its last index, if it never is."""
    half = side[0] / 2
    low = np.flatnonzero(side < half - min(3 * noise, half / 2))
    above = np.flatnonzero(side[: low[0] if len(low) else None] >= half)
    if not len(above) or above[-1] == len(side) - 1:
        return len(side) - 1.0
    # Noise takes as many values before the crossing below half as it takes after it above.
    last = above[-1]
    return float(len(above) - 1 + (side[last] - half) / (side[last] - side[last + 1]))


def excursions(times: np.ndarray) -> tuple[list[Excursion], bool]:
    """Return the chirps, rises and falls of a train in any unit, and whether it has a step as well."""
    if not _is_clock(times):
        return [], False
    search = _Search(times, None)
    return search.found, search.step() is not None
