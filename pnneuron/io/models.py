"""Networks, cells and results as versioned files, and results as Neo objects. Nothing here is a pickle."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pnneuron.errors import InputError, ModelWarning, check_type
from pnneuron.extras import require
from pnneuron.io.output import OutputFolder
from pnneuron.io.text import MAX_BYTES, PathLike, check_size, expanded, parsing, read_bytes, read_text
from pnneuron.limits import MAX_ARRAY_BYTES
from pnneuron.model import Cell, Network, Probe, Result, serial

_RESULT_ARRAYS = ("meta", "spike_counts", "spike_times", "time", "traces")
# A run records at most 4 GB, and as many sample times.
_MAX_RESULT_BYTES = 12_000_000_000
_MAX_META_BYTES = 2_000_000_000
_NEO_UNITS = {unit: unit for unit in ("mV", "nA", "ms", "mM")} | dict.fromkeys(("mA/cm²", "mA/cm2"), "mA/cm**2")


def to_bytes(item: Network | Cell | Result) -> bytes:
    """Return the contents of the file that `save` writes."""
    encoder = serial.Encoder()
    if isinstance(item, Network):
        return json.dumps(encoder.network(item)).encode()
    if isinstance(item, Cell):
        document = serial.header("cell") | {"cell": encoder.encode(item), "shared": encoder.shared}
        return json.dumps(document, indent=1).encode()
    if not isinstance(item, Result):
        mend = ", which has a save(folder) of its own" if hasattr(item, "tables") else ""
        raise InputError(f"save takes a Network, a Cell or a Result, then a path; not a {type(item).__name__}{mend}")
    meta = serial.header("result") | {
        "network": encoder.network(item.network),
        "duration": item.duration,
        "settings": dict(item.settings),
        "recorded": item.recorded,
        "final_state": encoder.encode(item.final_state),
        "warnings": [{"kind": warning.kind, "message": str(warning)} for warning in item.warnings],
        "probes": encoder.encode(item.probes),
    }
    buffer = io.BytesIO()
    np.savez(
        buffer,
        meta=np.frombuffer(json.dumps(meta).encode(), np.uint8),
        spike_counts=np.array([len(train) for train in item.spikes]),
        spike_times=np.concatenate(item.spikes),
        time=item.time,
        traces=item.traces,
        signals=item.signals,
    )
    return buffer.getvalue()


def save(item: Network | Cell | Result, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a `Network` or a `Cell` as JSON, or a `Result` as a NumPy ``.npz`` file, and return the path.

    An existing file is refused unless `overwrite` is set.
    """
    data, path = to_bytes(item), Path(expanded(path))
    if len(data) > MAX_BYTES and not isinstance(item, Result):
        raise InputError(
            f"{path} would pass the {MAX_BYTES / 1e6:,.0f} MB that load reads; shorten its sampled waveforms, or save "
            "it without what makes it large, such as `vary`, and apply that after loading"
        )
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name or pass overwrite=True")
    return OutputFolder(path.parent, overwrite=True).write_bytes(path.name, data)


def load(path: PathLike, kind: type | None = None, *, trust: bool = False) -> Any:
    """Read the `Network`, `Cell` or `Result` that `save` wrote. With `kind`, refuse any other.

    Loading compiles and runs nothing. A model that holds a `Mechanism` can be run or exported only if it was loaded
    with ``trust=True``, since NMODL can do whatever a program can.
    """
    if not isinstance(trust, bool):
        raise InputError(f"trust must be True or False, not {trust!r}")
    check_type("`kind`", kind, type | None, "the class Network, Cell or Result")
    path = expanded(path)
    archive = read_bytes(path, first=2) == b"PK"
    contents = _read_arrays(path) if archive else read_text(path)
    try:
        item = _result(contents, trust) if isinstance(contents, dict) else _model(json.loads(contents), trust)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None
    if kind is not None and not isinstance(item, kind):
        raise InputError(f"{path} holds a {type(item).__name__}, where a {kind.__name__} is needed")
    return item


def _read_arrays(path: str) -> dict[str, np.ndarray]:
    """Read a result's arrays. Only a file as large as they are, as `save` writes it, may pass the usual limit."""
    with parsing(path, "NumPy arrays of numbers"):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        size = sum(member.file_size for member in members)
        check_size(path, size, _MAX_RESULT_BYTES if size <= Path(path).stat().st_size else MAX_ARRAY_BYTES)
        check_size(path, sum(x.file_size for x in members if x.filename.startswith("meta")), _MAX_META_BYTES)
        with np.load(path, allow_pickle=False) as arrays:
            if not set(arrays.files) >= set(_RESULT_ARRAYS):
                raise InputError(f"{path}: this is not a pnneuron result file")
            return {name: np.asarray(arrays[name]) for name in (*_RESULT_ARRAYS, "signals") if name in arrays.files}


def _model(document: Any, trust: bool) -> Network | Cell:
    if isinstance(document, dict) and document.get("format") == "pnneuron-cell":
        data = serial.body(document, "cell")
        cell = serial.decode(data["cell"], trust, serial.decode_shared(data.get("shared", [])))
        if not isinstance(cell, Cell):
            raise InputError("its 'cell' is not a Cell")
        return cell
    return serial.network_from_data(document, trust)


def _result(arrays: dict[str, np.ndarray], trust: bool) -> Result:
    raw, counts, times, time, traces = (arrays[name] for name in _RESULT_ARRAYS)
    meta = serial.body(json.loads(raw.tobytes()), "result")
    network, recorded = serial.network_from_data(meta["network"], trust), tuple(meta["recorded"])
    if len(counts) != len(network) or counts.sum() != len(times) or traces.shape != (len(recorded), len(time)):
        raise InputError("its spikes and traces do not match its network")
    spikes, state = tuple(np.split(times, np.cumsum(counts)[:-1])), serial.decode(meta["final_state"])
    warnings = tuple(ModelWarning(**warning) for warning in meta.get("warnings", ()))
    probes = serial.decode(meta.get("probes", []))
    signals = arrays["signals"] if probes else np.empty((0, len(time)))
    if signals.shape != (len(probes), len(time)) or not all(isinstance(probe, Probe) for probe in probes):
        raise InputError("its signals do not match its probes")
    read = recorded, time, traces, state, warnings, probes, signals
    return Result(network, spikes, meta["duration"], meta["settings"], *read)


def to_neo(result: Result) -> Any:
    """Return a ``neo.Segment``, for Elephant: a spike train per cell, one signal with a channel per trace, and
    then a signal for each probe, in its unit. Each carries its ``cell`` and ``population``.

    This needs the ``recordings`` extra.
    """
    check_type("`result`", result, Result, "a Result")
    neo, units = require("neo", "recordings"), require("quantities", "recordings")
    populations = result.network.populations
    segment = neo.Segment(**{name: value for name, value in result.settings.items() if value is not None})
    for cell, train in enumerate(result.spikes):
        labels = {"name": f"cell {cell}", "cell": cell, "population": populations[cell]}
        segment.spiketrains.append(neo.SpikeTrain(train.copy(), t_stop=result.duration, units="ms", **labels))
    if len(result.time) < 2:
        return segment
    period = (result.time[1] - result.time[0]) * units.ms
    if result.recorded:
        channels = {"cell": list(result.recorded), "population": [populations[i] for i in result.recorded]}
        signal = neo.AnalogSignal(result.traces.T.copy(), "mV", sampling_period=period, array_annotations=channels)
        segment.analogsignals.append(signal)
    for probe, values in zip(result.probes, result.signals, strict=True):
        cell = result.network.select_one(probe.cell)
        labels = {"cell": cell, "population": populations[cell], "variable": probe.variable}
        # Quantities evaluates the name of a unit, and that of a mechanism's variable is a user's text.
        labels["unit"] = stated = probe.unit_in(result.network)
        unit = _NEO_UNITS.get(stated, "dimensionless")
        signal = neo.AnalogSignal(values.copy(), unit, sampling_period=period, name=probe.label, **labels)
        segment.analogsignals.append(signal)
    return segment
