"""Models to and from JSON data. docs/file-formats.md describes the format."""

import base64
import dataclasses
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np

from pnneuron.errors import InputError, unknown
from pnneuron.limits import MAX_SAMPLES
from pnneuron.model.cells import Cell, PeakState, Section, SectionState, Site
from pnneuron.model.channels import Channel, Gate, TableGate
from pnneuron.model.connections import Junction, Synapse
from pnneuron.model.fields import check_names
from pnneuron.model.mechanisms import Mechanism
from pnneuron.model.network import Network
from pnneuron.model.probes import Probe
from pnneuron.model.stimuli import Stimulus
from pnneuron.model.synapses import Carried, Poisson, Projection, Receptor
from pnneuron.model.waveform import FEW_SAMPLES, Waveform, from_recipe, recipe_size

# Each version only adds types, and fields that have defaults, so one reader serves them all.
VERSION = 3
_PARTS: tuple[Any, ...] = (
    *(Cell, Channel, Junction, PeakState, Probe, Section, SectionState, Site, Synapse, Waveform),
    *(Carried, Poisson, Projection, Receptor),
    *get_args(Gate),
    *get_args(Stimulus),
)
_TYPES: dict[str, Any] = {kind.__name__: kind for kind in _PARTS}
_INDEXED = ("cells", "junctions")
_LONG_SOURCE = 2000
# The samples that a file's recipes may make on the way to their waveforms.
_MAX_WORK = 5 * MAX_SAMPLES


class _Budget:
    """What the recipes of one file add up to. A few bytes of them can ask for any amount of memory and time."""

    def __init__(self) -> None:
        self._samples = self._work = 0

    def admits(self, recipe: Any) -> bool:
        """Count the recipe in, unless that would pass the limits."""
        samples, work = recipe_size(recipe)
        if self._samples + samples > MAX_SAMPLES or self._work + work > _MAX_WORK:
            return False
        self._samples, self._work = self._samples + samples, self._work + work
        return True


class Encoder:
    """Turns the parts of one document into JSON data. Long ones go into `shared`, once however often they occur."""

    def __init__(self) -> None:
        self.shared: list[Any] = []
        self._places: dict[Any, int] = {}
        self._known: dict[int, int] = {}
        self._budget = _Budget()

    def encode(self, value: Any) -> Any:
        """Return the data of a part, each object tagged with its ``type``. The part must outlive the encoder."""
        if isinstance(value, Mechanism):
            source = self._reference(value.source) if len(value.source) > _LONG_SOURCE else value.source
            return {"type": "Mechanism"} | value.to_data() | {"source": source}
        if isinstance(value, Waveform | TableGate):
            samples = value.times if isinstance(value, Waveform) else value.tau
            return self._reference(value) if len(samples) > FEW_SAMPLES else self._fields(value)
        if isinstance(value, _PARTS):
            return self._fields(value)
        if isinstance(value, np.ndarray):
            return value.tolist()
        return [self.encode(x) for x in value] if isinstance(value, tuple | list) else value

    def _fields(self, part: Any) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(part))
        return {"type": type(part).__name__} | {name: self.encode(getattr(part, name)) for name in names}

    def _reference(self, value: Waveform | TableGate | str) -> dict[str, Any]:
        # One object may stand in thousands of places, and comparing its samples is slow.
        if id(value) not in self._known:
            self._known[id(value)] = self._places.setdefault(value, len(self.shared))
            if len(self._places) > len(self.shared):
                self.shared.append(self._long(value))
        return {"type": "Shared", "index": self._known[id(value)]}

    def _long(self, value: Waveform | TableGate | str) -> Any:
        if not isinstance(value, Waveform):
            return value if isinstance(value, str) else self._fields(value)
        if value.recipe and self._budget.admits(value.recipe):
            return {"type": "Recipe", "steps": value.recipe}
        samples = np.concatenate([value.times, value.values]).astype("<f8", copy=False)
        return {"type": "Samples", "base64": base64.b64encode(samples.data).decode()}

    def network(self, network: Network) -> dict[str, Any]:
        """Return the fields of a network, with each distinct cell and junction written once."""
        data = header("network")
        for field in dataclasses.fields(network):
            if field.name in _INDEXED:
                descriptions, index = getattr(network, f"distinct_{field.name}")
                data[field.name] = {"descriptions": self.encode(descriptions), "index": index.tolist()}
            else:
                data[field.name] = self.encode(getattr(network, field.name))
        return data | {"shared": self.shared}


def decode_shared(data: Any) -> list[Any]:
    """The inverse of `Encoder.shared`. No recipe is followed before all are known to be within the limits."""
    if not isinstance(data, list):
        raise InputError("'shared' must be a list")
    kinds, budget = [item.get("type") if isinstance(item, dict) else None for item in data], _Budget()
    if not all(budget.admits(item["steps"]) for item, kind in zip(data, kinds, strict=True) if kind == "Recipe"):
        raise InputError(f"its waveforms would pass the limit of {MAX_SAMPLES:,} samples, or take too long to make")
    shared = []
    for item, kind in zip(data, kinds, strict=True):
        if kind == "Recipe":
            shared.append(from_recipe(item["steps"]))
        elif kind == "Samples":
            samples = np.frombuffer(base64.b64decode(item["base64"], validate=True), "<f8")
            shared.append(Waveform(*samples.reshape(2, -1)))
        elif kind == "TableGate" or isinstance(item, str):
            shared.append(decode(item))
        else:
            raise InputError("'shared' holds only waveforms, tables of gates and the text of NMODL files")
    return shared


def decode(data: Any, trust: bool = False, shared: Sequence[Any] = ()) -> Any:
    """The inverse of `Encoder.encode`. NMODL in the data can be compiled only with `trust`."""
    if isinstance(data, list):
        return tuple(decode(x, trust, shared) for x in data)
    if not isinstance(data, dict):
        return data
    kind = data.get("type")
    values = {key: x for key, x in data.items() if key != "type"}
    if kind == "Shared":
        return _item("shared", shared, values.get("index"))
    if kind == "Mechanism":
        return Mechanism.from_data(values | {"source": decode(values.get("source"), trust, shared)}, trust)
    if not isinstance(kind, str) or kind not in _TYPES:
        raise unknown("type", kind, _TYPES)
    return _construct(_TYPES[kind], {key: decode(x, trust, shared) for key, x in values.items()})


def _item(name: str, items: Sequence[Any], index: Any) -> Any:
    if type(index) is not int or not 0 <= index < len(items):
        raise InputError(f"the index of {name!r} holds {index!r}, but there are {len(items)} descriptions")
    return items[index]


def _construct(kind: Any, values: dict[str, Any]) -> Any:
    check_names(kind, values)
    for field in dataclasses.fields(kind):
        if field.name not in values and field.default is dataclasses.MISSING:
            raise InputError(f"a {kind.__name__} lacks its {field.name!r}")
    return kind(**values)


def header(kind: str) -> dict[str, Any]:
    """Return the keys that mark a document as a pnneuron `kind`."""
    return {"format": f"pnneuron-{kind}", "version": VERSION}


def body(document: Any, kind: str) -> dict[str, Any]:
    """Check a document's `header` and return the rest of it."""
    found = document.get("format") if isinstance(document, dict) else None
    if found != f"pnneuron-{kind}":
        raise InputError(f"this is not a pnneuron {kind} file" + (f" but a {found!r} one" if found else ""))
    if document.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{kind} format version {document.get('version')!r} is unknown to this pnneuron, "
            f"which reads versions 1 to {VERSION}; upgrade pnneuron"
        )
    return {key: value for key, value in document.items() if key not in ("format", "version")}


def network_from_data(document: Any, trust: bool = False) -> Network:
    """The inverse of `Encoder.network`."""
    data = body(document, "network")
    shared = decode_shared(data.pop("shared", []))
    values = {
        name: _expand(name, value, trust, shared) if name in _INDEXED else decode(value, False, shared)
        for name, value in data.items()
    }
    return _construct(Network, values)


def _expand(name: str, table: Any, trust: bool, shared: Sequence[Any]) -> tuple[Any, ...]:
    if not (isinstance(table, dict) and all(isinstance(table.get(k), list) for k in ("descriptions", "index"))):
        raise InputError(f"{name!r} must hold the lists 'descriptions' and 'index'")
    descriptions = decode(table["descriptions"], trust, shared)
    return tuple(_item(name, descriptions, i) for i in table["index"])
