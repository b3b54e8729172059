"""Recordings as named variables: MAT files and NumPy archives, with the exports of Spike2, LabChart and abfload."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pnneuron.errors import InputError
from pnneuron.io.arrays import Variables, texts
from pnneuron.io.recordings import signals, units
from pnneuron.io.recordings.signals import Clock, Contents, RecordedChannel, Signal, Sweep
from pnneuron.io.text import natural_key, parsing

_RATE = re.compile(r"(?:fs|sr|srate|rate|sampl(?:e|ing)_?(?:rate|freq|frequency))_?(k?hz)?")
_STEP = re.compile(r"(?:dt|si|sampl(?:e|ing)_?(?:interval|period))(?:_\w+)?")
_MULTIPLIER = re.compile(r"scale|scal(e|ing)_?factor|conversion(_?factor)?|multiplier")
_FACTOR = re.compile(rf"{_MULTIPLIER.pattern}|(\w+_)?gain|scaling|offset")
_SPIKE2_DEFAULTS = {"start": 0.0, "scale": 1.0, "offset": 0.0}


@dataclass(frozen=True)
class Notes:
    """What scalars and strings of customary names say of the signals beside them."""

    clock: Clock
    unit: str
    name: str
    factors: dict[str, float]

    @property
    def factor(self) -> str:
        """The factors as a message names them."""
        return " and ".join(f"{name} = {value:g}" for name, value in self.factors.items())


def read_notes(values: Mapping[str, float | str]) -> Notes:
    """Read the rate, units and factors; of two names for one thing, the later counts."""
    clock, unit, title, factors = Clock(), "", "", {}
    for name, value in values.items():
        name = name.lower()
        if isinstance(value, str):
            if re.fullmatch(r"(time|t|x)_?units?", name):
                clock = replace(clock, unit=units.standard_unit(value))
            elif re.fullmatch(r"(voltage|vm?|y|data|signal)?_?units?", name):
                unit = units.standard_unit(value)
            elif re.fullmatch(r"title|channel(_?name)?", name):
                title = value
        elif _FACTOR.fullmatch(name):
            if value != (0 if name == "offset" else 1):
                factors[name] = value
        elif not 0 < value < np.inf:
            continue
        # A bare rate of 20 may be in kHz, so it is left for the user to state.
        elif (rate := _RATE.fullmatch(name)) and (rate[1] or value >= 1000):
            clock = replace(clock, rate=value * (1000 if rate[1] == "khz" else 1))
        elif _STEP.fullmatch(name):
            implied = "us" if name == "si" and value >= 1 else ""  # as abfload gives it
            clock = replace(clock, step=value, unit=units.label_unit(name) or implied or clock.unit)
    return Notes(clock, unit, title, factors)


def from_variables(source: str, variables: Variables) -> Contents:
    """Take arrays for signals. What describes one is sought in its own struct first, and then outside it."""
    unread = {name: value for name, value in variables.items() if isinstance(value, InputError)}
    variables = {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
    if {"data", "datastart", "dataend"} <= variables.keys():
        with parsing(source, "a LabChart export"):
            return Contents(source, _labchart(source, variables))
    structs: dict[str, Variables] = {}
    for path, value in variables.items():
        owner, _, name = path.rpartition(".")
        structs.setdefault(owner, {})[name] = value
    exported = [fields for fields in structs.values() if {"title", "values", "interval"} <= fields.keys()]
    if exported:
        with parsing(source, "a Spike2 export"):
            return Contents(source, [_spike2(fields) for fields in exported if "codes" not in fields])
    contents, found = Contents(source, []), []
    for owner, fields in structs.items():
        for name, value in fields.items():
            path = f"{owner}.{name}".lstrip(".")
            if _is_trace(value) and not units.is_time(name) and not _is_description(name):
                try:
                    found += _signals(contents, path, value, _beside(structs, owner, name))
                except InputError as error:
                    unread[path] = error
    for path, problem in unread.items():
        # What describes the signals is needed whichever is chosen.
        if path not in variables and _describes(path.rpartition(".")[2]):
            raise problem
        found.append(Signal(path, units.label_unit(path), Sweep.unreadable(problem)))
        contents.assumed.append(f"the variable {path} cannot be read as a trace, and was not used")
    if len(channels := signals.grouped(found)) < len(found):  # HDF5 lists sweep10 before sweep2
        place = {id(sweep): i for i, channel in enumerate(channels) for sweep in channel.sweeps}
        channels = signals.grouped(sorted(found, key=lambda s: (place[id(s.sweep)], natural_key(s.label))))
    contents.channels += channels
    return contents


def _is_trace(value: np.ndarray) -> bool:
    return value.size > 1 and value.dtype.kind in "iuf"


def _is_description(name: str) -> bool:
    return any(pattern.fullmatch(name.lower()) for pattern in (_RATE, _STEP, _FACTOR))


def _describes(name: str) -> bool:
    return units.is_time(name) or _is_description(name) or "unit" in name.lower()


def _beside(structs: dict[str, Variables], owner: str, name: str) -> Variables:
    """Return what may describe the variable `name`: from a struct of settings, then from outermost to nearest."""
    large = min(100, max(structs[owner][name].shape))
    settings = [path for path, fields in structs.items() if all(value.size < large for value in fields.values())]
    around = [".".join(owner.split(".")[:depth]) for depth in range(owner.count(".") + 2)]
    found: Variables = {}
    for path in [*(settings if len(settings) < 10 else []), *around]:
        for key, value in structs.get(path, {}).items():
            found.pop(key, None)
            found[key] = value
    # vm_units and fs_vm belong to vm alone.
    private = re.compile(rf"{re.escape(name)}_(\w+)|(\w+)_{re.escape(name)}", re.I)
    return found | {match[1] or match[2]: found[key] for key in found if (match := private.fullmatch(key))}


def _scalars(source: str, beside: Variables) -> dict[str, float | str]:
    """Return the variables that hold one number or one text."""
    scalars: dict[str, float | str] = {}
    for name, value in beside.items():
        if value.dtype.kind in "iuf" and value.size and (value.size == 1 or _is_description(name)):
            if np.ptp(value) > 0:
                raise InputError(f"{source} has several values of {name}; save each trace with its own")
            scalars[name] = float(value.flat[0])
        elif len(set(texts(value))) == 1:
            scalars[name] = texts(value)[0]
    return scalars


def _signals(contents: Contents, path: str, array: np.ndarray, beside: Variables) -> list[Signal]:
    """Return the signals of one array, or add its channels to `contents` if it tells them apart itself."""
    source, notes = contents.source, read_notes(_scalars(contents.source, beside))
    clock = _with_times(notes.clock, path, max(array.shape), beside)
    unit, scaling, factor = units.label_unit(re.sub(r"\{.*?\}", "", path)) or notes.unit, {}, notes.factor
    multipliers = [value for name, value in notes.factors.items() if _MULTIPLIER.fullmatch(name)]
    # Whole numbers beside a multiplier are the converter's counts. Any other factor may have been applied.
    if array.dtype.kind in "iu" and len(multipliers) == 1 == len(notes.factors.keys() - {"offset"}):
        scaling, factor = {"gain": multipliers[0], "offset": notes.factors.get("offset", 0.0)}, ""
    names, labels = (_listed(beside, pattern) for pattern in (r"(rec)?ch(an|annel)?_?names|channels", r".*units?"))
    squeezed = array.squeeze()
    from_abfload = "si" in beside and path == "d" and array.ndim > 1 and len(array) == max(array.shape)
    if squeezed.ndim == 3 or from_abfload:
        cube = np.atleast_3d(array) if "si" in beside else as_cube(contents, squeezed)
    elif squeezed.ndim == 2 and min(squeezed.shape) in (len(names), len(labels)):
        cube = np.atleast_3d(squeezed if np.argmax(squeezed.shape) == 0 else squeezed.T)
    else:
        if len(labels) > 1:
            raise InputError(f"{source} lists the units {', '.join(labels[:4])}, but not which is that of {path}")
        label = f"{path} ({notes.name})" if notes.name else path
        found = signals.array_signals(source, label, unit, array, clock, **scaling)
        return [signal._replace(factor=factor) for signal in found]
    channels = signals.cube_channels(source, path, unit, cube, clock, **scaling)
    for i, channel in enumerate(channels):
        channel.name = names[i] if len(names) == len(channels) else channel.name
        channel.unit = units.standard_unit(labels[i]) if len(labels) == len(channels) else channel.unit
        channel.factor = factor
    contents.channels += channels
    return []


def as_cube(contents: Contents, array: np.ndarray) -> np.ndarray:
    """Order three axes as samples × channels × sweeps, and say so: only their lengths tell."""
    longest = int(np.argmax(array.shape))
    if longest == 1 or sorted(array.shape)[1] == max(array.shape):
        raise InputError(f"{contents.source} has the shape {array.shape}; order it as samples × channels × sweeps")
    cube = array.T if longest else array
    contents.assumed.append(f"the middle axis of {array.shape} taken to count channels, and the other short one sweeps")
    return cube


def _listed(beside: Variables, pattern: str) -> list[str]:
    """Return a list of names or units that has an entry for each channel."""
    lists = [texts(value) for name, value in beside.items() if re.fullmatch(pattern, name, re.I)]
    return next((each for each in lists if len(set(each)) > 1 or (each and "recChUnits" in beside)), [])


def _with_times(clock: Clock, path: str, length: int, beside: Variables) -> Clock:
    """Add the time axis: of several, one of the signal's length, and with the signal's number if there is one."""
    times = [(name, value.squeeze()) for name, value in beside.items() if _is_trace(value) and units.is_time(name)]
    if not times:
        return clock
    number = re.findall(r"\d+", path)[-1:]
    name, time = max(reversed(times), key=lambda t: (max(t[1].shape) == length, re.findall(r"\d+", t[0]) == number))
    if max(time.shape) != length and (clock.rate or clock.step):  # such as the times of spikes or stimuli
        return clock
    if time.ndim == 2:
        time = time[:, 0] if len(time) > time.shape[1] else time[0]
    return replace(clock, time=time.ravel(), unit=units.label_unit(name) or ("" if clock.step else clock.unit))


def _spike2(fields: Variables) -> RecordedChannel:
    """Read one waveform channel. Spike2 has applied `scale` and `offset` unless it wrote integers."""
    values = fields["values"].ravel()
    start, scale, offset = (float(fields[n].item()) if n in fields else x for n, x in _SPIKE2_DEFAULTS.items())
    scaling = {"gain": scale, "offset": offset} if values.dtype.kind in "iu" else {}
    sweep = Sweep.of(values, Clock.at(1 / float(fields["interval"].item()), start), **scaling)
    unit = units.standard_unit("".join(texts(fields.get("units"))))
    return RecordedChannel("".join(texts(fields["title"])), unit, [sweep])


def _labchart(source: str, variables: Variables) -> list[RecordedChannel]:
    """Cut `data` where the tables of channels × blocks say, counting from 1; a block is a sweep."""
    data, starts = variables["data"].ravel(), variables["datastart"]
    titles, unit_names = texts(variables.get("titles")), texts(variables.get("unittext"))
    # A vector saved from Python has lost its orientation, which the titles restore.
    shape = (len(titles), -1) if titles and min(np.atleast_2d(starts).shape) == 1 else np.atleast_2d(starts).shape
    starts = starts.reshape(shape)

    def table(name: str, default: float) -> Any:
        value = np.asarray(variables.get(name, default), dtype=float)
        return value.reshape(starts.shape) if value.size == starts.size else np.broadcast_to(value, starts.shape)

    ends, rates, unit_numbers = table("dataend", 0), table("samplerate", 0), table("unittextmap", 0)
    gains, offsets, lags = table("scaleunits", 1), table("scaleoffset", 0), table("firstsampleoffset", 0)
    channels: dict[Any, RecordedChannel] = {}
    for at in np.ndindex(starts.shape):
        if starts[at] < 1:  # the channel was off during this block
            continue
        if not starts[at] <= ends[at] <= len(data):
            raise InputError(f"{source}: dataend points outside data; export the file again")
        clock = Clock.at(rates[at], -lags[at] / rates[at]) if rates[at] > 0 else Clock()
        values = data[int(starts[at]) - 1 : int(ends[at])]
        sweep = Sweep.of(values, clock, gain=gains[at], offset=offsets[at] * gains[at])
        unit = unit_names[int(unit_numbers[at]) - 1] if unit_numbers[at] > 0 else ""
        signals.add_sweep(channels, at[0], titles[at[0]] if titles else f"channel {at[0]}", unit, sweep)
    return list(channels.values())
