"""``pnneuron cell washout``: frequency over a series of sweeps, the paper's figure 3A."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pnneuron.analysis.spectrum import MIN_SNR, Dominant, Lines, dominant, follow_rhythm, other_lines
from pnneuron.errors import InputError, check_number, warn
from pnneuron.io.recordings import Options, each_sweep, list_contents, series
from pnneuron.io.text import PathLike
from pnneuron.reports.results import StudyResult, listing_warnings
from pnneuron.reports.style import GREEN, GREY, VERMILION, is_narrow, panels, styled


class _Sweep(NamedTuple):
    """What is kept of a sweep: its strongest line, its others, and what was taken from its file."""

    dominant: Dominant
    lines: Lines
    taken: dict[str, Any]


_UNREAD = _Sweep(Dominant(np.nan, np.nan, False, False), Lines(np.empty(0), 0.0), {})


@listing_warnings
def run_washout(
    source: PathLike,
    interval: float,
    *,
    rate: float | None = None,
    mains: float = 60,
    channel: int | str | None = None,
    exclude: Iterable[int | PathLike] | int | str = (),
    as_sweeps: bool = False,
    time_unit: str | None = None,
    scale: float | None = None,
    progress: bool = False,
) -> StudyResult:
    """Find the frequency of each sweep of a wash-out, and when firing stops, as Shifman et al. (2020) do.

    Parameters
    ----------
    source : path
        A folder of recordings, taken in the natural order of their names, or one file of several sweeps.
    interval : float
        s between sweeps.
    rate, channel, time_unit, scale : optional
        As in `read_recording`. The values need no scale: `scale` only overrides a wrong label.
    mains : float
        Hz.
    exclude : sequence of int or str
        Sweeps to leave out, by their numbers from 1, ranges such as ``"7-9"``, or the names of their files.
        The others keep their times.
    as_sweeps : bool
        Take columns such as ``v1`` and ``v2`` for successive sweeps, where a file does not say what they are.
    progress : bool

    Returns
    -------
    StudyResult
        Its table ``washout`` has each sweep's ``state``: firing, noisy, stopped or excluded, by the authors' rule.
        That rule takes a signal that has shrunk to the size of the hum for silence, so ``rhythm_hz`` follows the
        rhythm for as long as it stands out from the noise.
    """
    interval, mains = check_number("interval", interval, above=0), check_number("mains", mains, at_least=20)
    files, options = series.list_files(source), Options(time_unit, rate, scale)
    excluded = series.parse_exclusions(exclude, files)

    def measure(file: Path) -> list[_Sweep]:
        contents, found, mend = list_contents(file), [], "take all with `as_sweeps=True`"
        # A series in one file must be its columns, unless they are just a pair.
        alone = len(files) == 1 and channel is None and any(len(each.columns) > 2 for each in contents.channels)
        for sweep in each_sweep(contents, channel, options, as_sweeps=as_sweeps or alone, mend=mend):
            try:
                strongest = dominant(sweep.voltage, sweep.rate, mains)
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
            found.append(_Sweep(strongest, other_lines(sweep.voltage, sweep.rate, mains), sweep.summary()))
        return found

    sweeps, skipped = series.read_series(files, measure, excluded, progress)
    read = [found or _UNREAD for _, found in sweeps]
    rows = [(i + 1, file.name, i * interval, *read[i].dominant) for i, (file, _) in enumerate(sweeps)]
    table = pd.DataFrame(rows, columns=["sweep", "file", "time_s", "dominant_hz", "snr", "weak", "near_mains"])
    left_out = np.array([excluded.cover(i, file) for i, (file, _) in enumerate(sweeps, 1)])
    summary = _judge(source, table, left_out)
    summary |= _follow(table, [(_UNREAD if out else each).lines for each, out in zip(read, left_out, strict=True)])
    summary |= _taken([each.taken for each, out in zip(read, left_out, strict=True) if not out])
    summary |= {"skipped_files": list(skipped)}
    for name, cause in skipped.items():
        warn("files", f"{name} was skipped, as no sweep of this series: {cause}.")
    for name in series.odd_names(file for file, _ in sweeps):
        place = table.loc[table["file"] == name, "sweep"].iloc[0]
        warn("files", f"{name} is named unlike the others and was taken for sweep {place}; if it is not, move it away.")
    return StudyResult(summary, {"washout": table}, {"figure3a_washout": partial(washout_figure, table)})


def _judge(source: PathLike, table: pd.DataFrame, left_out: np.ndarray) -> dict[str, Any]:
    """Add each sweep's state. Firing has stopped at the first weak sweep after the last that passes both rules."""
    kept = table[~left_out]
    if kept.empty:
        raise InputError("`exclude` leaves no sweep; keep some")
    firing = kept[~kept["weak"] & ~kept["near_mains"]]
    if firing.empty:
        raise InputError(f"no sweep in {source} has a rhythm above the mains and the noise; check `rate` and `mains`")
    stopped = kept[kept["weak"] & (kept["sweep"] > firing["sweep"].iloc[-1])]
    stop = float(stopped["time_s"].iloc[0]) if len(stopped) else None
    table["state"] = np.where(table["time_s"] >= (np.inf if stop is None else stop), "stopped", "noisy")
    table.loc[firing.index, "state"] = "firing"
    table.loc[left_out, "state"] = "excluded"
    table["frequency_hz"] = table["dominant_hz"].where(table["state"] == "firing").mask(table["state"] == "stopped", 0)
    return {
        "sweeps": len(table),
        "first_frequency_hz": float(firing["dominant_hz"].iloc[0]),
        "last_frequency_hz": float(firing["dominant_hz"].iloc[-1]),
        "last_firing_sweep": int(firing["sweep"].iloc[-1]),
        "last_firing_time_s": float(firing["time_s"].iloc[-1]),
        "stop_time_s": stop,
        "noisy_sweeps": int((table["state"] == "noisy").sum()),
        "excluded_sweeps": table.loc[left_out, "sweep"].tolist(),
        "criterion": f"an amplitude of {MIN_SNR} times that of the mains, as in the authors' code",
    }


def _follow(table: pd.DataFrame, lines: list[Lines]) -> dict[str, Any]:
    """Add the rhythm's frequency in every sweep that shows it, and warn if it outlasts the authors' rule."""
    firing = table["state"] == "firing"
    table["rhythm_hz"] = follow_rhythm(lines, table["dominant_hz"].where(firing).tolist())
    last, last_firing = table.dropna(subset="rhythm_hz").iloc[-1], table[firing].iloc[-1]
    if last["sweep"] > last_firing["sweep"]:
        warn(
            "rhythm",
            f"by the authors' rule sweep {last_firing['sweep']} is the last that fires, but the rhythm goes on to "
            f"{last['rhythm_hz']:.0f} Hz at sweep {last['sweep']}, too small or too near the mains for that rule. The "
            "electrode may have left the cell; do not take the rule's stop for the end of firing",
        )
    return {
        "last_rhythm_sweep": int(last["sweep"]),
        "last_rhythm_time_s": float(last["time_s"]),
        "last_rhythm_frequency_hz": float(last["rhythm_hz"]),
    }


def _taken(read: list[dict[str, Any]]) -> dict[str, Any]:
    """Say what was read: one value where all sweeps agree, and else a list."""
    rounded = [each | {"rate_hz": float(f"{each['rate_hz']:.9g}")} for each in read]
    values = {name: list(dict.fromkeys(each[name] for each in rounded)) for name in ("channel", "rate_hz", "unit")}
    assumed = list(dict.fromkeys(sentence for each in read for sentence in each["assumed"]))
    return {name: found[0] if len(found) == 1 else found for name, found in values.items()} | {"assumed": assumed}


@styled
def washout_figure(table: pd.DataFrame) -> Figure:
    """Draw each sweep's frequency against time, and time relative to the stop."""
    figure, axes = panels(1, 1, (6.5, 3.6))
    ax = axes[0, 0]
    firing, stopped = (table[table["state"] == state] for state in ("firing", "stopped"))
    ax.plot(firing["time_s"], firing["frequency_hz"], "o-", color=GREEN, label="firing")
    for state, marker, label in (("noisy", "x", "noisy, left out"), ("excluded", "+", "excluded")):
        if len(rows := table[table["state"] == state]):
            ax.plot(rows["time_s"], rows["dominant_hz"], marker, color=GREY, label=label)
    if len(stopped):
        stop = stopped["time_s"].iloc[0]
        ax.plot(
            stopped["time_s"], stopped["frequency_hz"], "s-", color=VERMILION, label="stopped, by the authors' rule"
        )
        ax.axvline(stop, color=GREY, ls=":")
        if not is_narrow(ax):
            above = ax.secondary_xaxis("top", functions=(lambda t: t / stop, lambda x: x * stop))
            above.set_xlabel("time / time of stop")
    # Results that were pickled by earlier releases have no such column.
    if "rhythm_hz" in table and len(faint := stopped.dropna(subset="rhythm_hz")):
        ax.plot(faint["time_s"], faint["rhythm_hz"], "o", color=GREEN, mfc="none", label="rhythm in a shrunken signal")
    ax.set(xlabel="time (s)", ylabel="frequency (Hz)")
    ax.legend()
    return figure
