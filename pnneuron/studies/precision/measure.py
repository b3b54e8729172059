"""``pnneuron precision measure``: the precision of a recorded discharge or cell."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pnneuron.analysis.discharge import LOWEST_HZ, Pulses, Rhythms, Timing, find_pulses, find_rhythms, time_cycles
from pnneuron.analysis.modulations import excursions, modulation_table
from pnneuron.analysis.precision import MIN_CYCLES, Precision, checked_times, pooled_precision
from pnneuron.analysis.trains import as_train, holds_spikes
from pnneuron.errors import InputError, check_number, collected_warnings, warn
from pnneuron.io.events import read_events
from pnneuron.io.recordings import NoSignalError, Options, Recording, each_sweep, list_contents, read_recording
from pnneuron.io.text import PathLike
from pnneuron.progress import Progress
from pnneuron.reports.results import StudyResult, Summary, listing_warnings
from pnneuron.studies.precision.figures import clock_figure

_MIN_SAMPLES_PER_CYCLE = 4
# From here on noise can make the timing slip by whole cycles, which would pass for the clock's own noise.
_SLIPPING_CV = 0.04


@listing_warnings
def measure_precision(
    source: PathLike | ArrayLike | Recording,
    *,
    events: bool = False,
    frequency: float | None = None,
    channel: int | str | None = None,
    sweep: int | None = None,
    rate: float | None = None,
    time_unit: str | None = None,
    scale: float | None = None,
    progress: bool = False,
) -> StudyResult:
    """Measure the precision of an electric organ discharge or a pacemaker cell, from a recording.

    Parameters
    ----------
    source : path, array, Recording or Result
        A WAV file or anything else that `read_recording` reads, on any scale, of a wave or a pulse fish. Several
        sweeps are pooled. The run of one cell gives its spikes as `events`.
    events : bool
        The source lists the time of each cycle. `channel` then picks a column, or a cell of a ``spikes.csv``.
    frequency : float, optional
        Measure the rhythm within 2% of this many Hz, in place of the strongest.
    channel, sweep, rate, time_unit, scale : optional
        As in `read_recording`. Of a sound file, the loudest channel is the default.
    progress : bool

    Returns
    -------
    StudyResult
        Its summary has ``frequency_hz``, ``cv``, ``jitter`` and ``accumulating_cv``. With ``upper_bound``, noise hides
        the clock and ``accumulating_cv`` is only a bound; with ``cv_upper_bound``, so are ``cv`` and ``jitter``.
        ``several_fish`` flags other rhythms. ``chirps`` and ``rises`` add up to ``modulations``, which the measures
        leave out, as they do ``falls``. Its tables are ``cycles``, ``allan`` and ``modulations``.
    """
    if holds_spikes(source):
        if time_unit not in (None, "ms"):
            raise InputError("the spikes of a run or a rhythm are in ms; leave out `time_unit`")
        source, events, time_unit = as_train(source, "measure_precision"), True, "ms"
    if events:
        if (frequency, sweep, rate, scale) != (None,) * 4 or isinstance(source, Recording):
            raise InputError(
                "`events=True` takes a list of times, which has no `frequency`, `sweep`, `rate` or `scale`"
            )
        trains, unit, assumed = read_events(source, channel, time_unit, checked_times)
        timed = {number: Timing(train, train) for number, train in enumerate(trains)}
        return _result(pooled_precision(trains), timed, [], {"unit": unit, "assumed": assumed})
    if frequency is not None:
        check_number("`frequency`", frequency, above=0)
    sweeps = _read(source, channel, sweep, rate, time_unit, scale)
    taken = sweeps[0].summary() | {"sweeps": len(sweeps), "samples": sum(len(each.voltage) for each in sweeps)}
    return _from_traces(sweeps, frequency, taken, progress)


def _read(
    source: Any, channel: int | str | None, sweep: int | None, rate: float | None, unit: str | None, scale: float | None
) -> list[Recording]:
    """Return the sweeps to measure."""
    if isinstance(source, Recording):
        if (channel, sweep, rate, unit, scale) != (None,) * 5:
            raise InputError("a Recording is already read; give its channel, sweep, rate and scale to read_recording")
        return [replace(source, voltage=v, sweeps=(v,)) for v in source.sweeps]
    if sweep is not None:
        options: dict[str, Any] = {"channel": channel, "rate": rate, "time_unit": unit, "scale": scale}
        return [read_recording(source, sweep=sweep, calibrated=False, **options)]
    contents = list_contents(source)
    if channel is None and len(contents.channels) > 1 and not contents.has_scale:
        channel = int(np.argmax([np.std(each.sweeps[0].load()) for each in contents.channels]))
        contents.assumed.append(
            f"channel {channel} taken, the loudest of {len(contents.channels)}; choose with `channel`"
        )
    try:
        return list(each_sweep(contents, channel, Options(unit, rate, scale), as_sweeps=False, mend="with `sweep`"))
    except InputError as error:
        if isinstance(error, NoSignalError) or "rate" in error.arguments:
            raise InputError(f"{error}; if it lists the times of cycles, give `events=True`") from None
        raise


class _Found(NamedTuple):
    """The rhythms of one sweep and the cycles of the strongest, with its pulses if those are what was timed."""

    rhythms: Rhythms
    timing: Timing
    pulses: Pulses | None = None


def _from_traces(sweeps: list[Recording], near: float | None, taken: Summary, progress: bool) -> StudyResult:
    found: dict[int, _Found] = {}
    with Progress("timing cycles", len(sweeps), show=progress) as shown:
        for number, sweep in enumerate(sweeps):
            if each := _examined(sweep, near):
                found[number] = each
            shown.advance()
        timed = {number: each.timing for number, each in found.items() if len(each.timing.phase) > MIN_CYCLES}
        if crowded := [each.rhythms for each in found.values() if each.pulses and each.pulses.several]:
            return _of_several_pulse_fish(max(crowded, key=lambda each: len(each.others)), taken)
        if not timed:
            where = f"near {near:g} Hz" if near else f"above {LOWEST_HZ:g} Hz, other than the mains"
            raise InputError(
                f"{sweeps[0].source} shows no steady rhythm {where}, nor pulses, of 40 cycles or more; check "
                "`channel`, `rate` and `frequency`, or give the times of the cycles with `events=True`"
            )
    if len(timed) < len(sweeps):
        warn("sweeps", f"{len(sweeps) - len(timed)} of {len(sweeps)} sweeps show no rhythm and were left out")
    rhythms = max((each.rhythms for each in found.values()), key=lambda each: len(each.others))
    _warn_of_company(rhythms)
    irregular = any(each.pulses and not each.pulses.regular for each in found.values())
    line = rhythms.frequency if rhythms.others else None
    if irregular and not line:
        line = 1000 / float(np.concatenate([np.diff(each.edge) for each in timed.values()]).mean())
    try:
        return _result(_of_timings(list(timed.values())), timed, rhythms.others, taken, line)
    except InputError:
        if not line:
            raise
    if not rhythms.others:
        warn(
            "cycles", f"the pulses are too irregular to be a clock's, so only their mean rate, {line:.3g} Hz, is given"
        )
    return _unmeasured(line, bool(rhythms.others), rhythms.others, taken)


def _examined(sweep: Recording, near: float | None) -> _Found | None:
    """Time a sweep as a wave, unless it has pulses that its spectrum does not show as one rhythm."""
    rhythms, pulses = find_rhythms(sweep.voltage, sweep.rate, near), find_pulses(sweep.voltage, sweep.rate, near)
    if rhythms and pulses:
        if pulses.wave and abs(pulses.wave / rhythms.frequency - 1) < 0.02:
            # Irregular pulses on a wave are clicks.
            beside = [pulses.frequency, *pulses.others] if pulses.regular and pulses.frequency else rhythms.others
            rhythms, pulses = rhythms._replace(others=sorted(beside)), None
        elif pulses.regular and not (pulses.several or pulses.wave or rhythms.others):
            pulses = None if abs((pulses.frequency or 0) / rhythms.frequency - 1) < 0.02 else pulses
    if not pulses:
        return _Found(rhythms, _timed(sweep, rhythms.frequency)) if rhythms else None
    others = [*pulses.others, pulses.wave] if pulses.wave else pulses.others
    times = pulses.times + sweep.start
    return _Found(Rhythms(pulses.frequency or 0.0, others, False), Timing(times, times), pulses)


def _of_several_pulse_fish(rhythms: Rhythms, taken: Summary) -> StudyResult:
    rates = f", among them at {_listed([rhythms.frequency, *rhythms.others])} Hz" if rhythms.frequency else ""
    warn(
        "several_fish",
        f"the recording holds the pulses of several fish{rates}. They hide each other's, so no precision was "
        "measured; record one fish alone",
    )
    return _unmeasured(rhythms.frequency or None, True, rhythms.others, taken)


def _unmeasured(frequency: float | None, several: bool, others: list[float], taken: Summary) -> StudyResult:
    measures = {"frequency_hz": frequency, **dict.fromkeys(Precision.MEASURES), "upper_bound": True}
    company = {"cv_upper_bound": True, "several_fish": several, "other_frequencies_hz": others}
    counts = dict.fromkeys(("modulations", "chirps", "rises", "falls"))
    return StudyResult(measures | company | counts | taken, {"modulations": modulation_table({}, "sweep")})


def _timed(sweep: Recording, frequency: float) -> Timing:
    if sweep.rate < _MIN_SAMPLES_PER_CYCLE * frequency:
        raise InputError(
            f"{sweep.source} has {sweep.rate / frequency:.1f} samples to a cycle of {frequency:.0f} Hz, and timing "
            f"needs {_MIN_SAMPLES_PER_CYCLE}; record at a higher rate, or check `rate`"
        )
    phase, edge = time_cycles(sweep.voltage, sweep.rate, frequency)
    return Timing(phase + sweep.start, edge + sweep.start)


def _of_timings(timed: list[Timing]) -> Precision:
    """Take what holds from cycle to cycle from the edges, and what holds over many cycles from the phase."""
    # Edges are timed for the usual period, so what is left of a chirp in them says nothing of the clock.
    with collected_warnings("all", ignore=["excursion"]):
        quick = pooled_precision([each.edge for each in timed])
    with collected_warnings("all", ignore=["cycles"]):
        slow = pooled_precision([each.phase for each in timed])
    slow = replace(slow, resolved=slow.resolved and quick.cv < _SLIPPING_CV)
    return replace(slow, **{name: getattr(quick, name) for name in (*Precision.MEASURES[:4], "allan")})


def _listed(frequencies: Iterable[float]) -> str:
    names = [f"{each:.0f}" for each in frequencies]
    return ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")


def _warn_of_company(rhythms: Rhythms) -> None:
    if rhythms.others:
        warn(
            "several_fish",
            f"the recording holds several fish, or other rhythms: beside {rhythms.frequency:.0f} Hz, at "
            f"{_listed(rhythms.others)} Hz. Their beats pass for noise, so the measures are at best upper bounds; "
            "record one fish alone",
        )
    if rhythms.under_hum:
        warn("hum", f"the rhythm at {rhythms.frequency:.0f} Hz is weaker than the mains; check that it is the fish's")


def _result(
    found: Precision, timed: dict[int, Timing], others: list[float], taken: Summary, line: float | None = None
) -> StudyResult:
    """Summarize the sweeps that were `timed`, by their numbers among all."""
    frequency = 1000 / found.period
    if line and abs(frequency / line - 1) > 0.02:
        raise InputError("the cycles that were timed are not those of the rhythm that was found")
    hidden, jittery = bool(others) or not found.resolved, bool(others) or found.cv > 1.5 * found.accumulating_cv
    if hidden:
        top = found.accumulating_cv_interval[1]
        found = replace(found, accumulating_cv=top, accumulating_cv_interval=(0.0, top), resolved=False)
    if hidden and not others and not found.excursion:
        warn(
            "upper_bound",
            f"noise and drift hide the clock, so the accumulating CV of {found.accumulating_cv:.2g} is an upper bound; "
            "a cleaner or longer recording may resolve it",
        )
    note = "cv and jitter are upper bounds: they are mostly noise that does not add up, as an instrument's is"
    summary = {"frequency_hz": frequency, **found.summary(), "upper_bound": hidden, "cv_upper_bound": hidden or jittery}
    summary |= {"note": note if jittery else None, "several_fish": bool(others), "other_frequencies_hz": others}
    summary |= {name: getattr(found, name) for name in ("drift", "cycles", "missed", "extra", "breaks")}
    events = modulation_table({sweep: excursions(each.phase)[0] for sweep, each in timed.items()}, "sweep")
    chirps = int((events["kind"] == "chirp").sum())
    summary |= {"modulations": len(events), "chirps": chirps, "rises": len(events) - chirps}
    summary |= {"falls": found.falls, "excursion": found.excursion}
    trains = [each.edge for each in timed.values()]
    sweeps = np.repeat(list(timed), [len(train) for train in trains])
    tables = {"cycles": pd.DataFrame({"sweep": sweeps, "time_ms": np.concatenate(trains)}), "allan": found.allan}
    tables["modulations"] = events.sort_values("sweep", kind="stable", ignore_index=True)
    shown = max(timed, key=lambda sweep: len(timed[sweep].edge))
    figure = partial(clock_figure, timed[shown].edge, found, events[events["sweep"] == shown])
    return StudyResult(summary | taken, tables, {"precision": figure})
