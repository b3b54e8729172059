"""Dotted names for the numbers in a model, such as ``pacemaker.soma.k.reversal``.

`addresses` walks a model's parts, `reach` finds what names cover, and `Parameters` settles which of them sets what.
A network resolves its schedules here, so this module cannot import it, and takes it as ``Any``.
"""

import dataclasses
import itertools
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from pnneuron.errors import InputError, ModelWarning, check_number, collected_warnings, unknown, warn
from pnneuron.model import fields, shifman
from pnneuron.model.cells import Cell, Section, SectionState
from pnneuron.model.channels import Channel, HHGate, SigmoidGate
from pnneuron.model.connections import Junction
from pnneuron.model.fields import Quantity
from pnneuron.model.mechanisms import Mechanism
from pnneuron.model.stimuli import ChannelNoise, Clamp, Noise, Schedule
from pnneuron.model.synapses import Poisson, Projection
from pnneuron.model.waveform import Waveform

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
# The field and the position of each part on the way down from a model.
Path = tuple[tuple[str, int], ...]

_CHILDREN = ("sections", "channels", "gates", "mechanisms")
# These mean nothing without their channel.
_GENERIC = ("g_max", "reversal")
_OF_NETWORKS = ("temperature", "v_init", "threshold", "junction", "synapse", "clamp", "noise", "schedule")
# A random graph may happen to have no junctions, so any network takes these.
OF_JUNCTIONS = ("junction.g_max", "junction.g_min", "junction.slope", "g_min", "slope")
# A Synapse's word and a Projection's for one thing. Either covers both.
_PEAKS = {"g_max", "weight"}
_MAX_HINTS = 20_000
# No check of these parts relates one number to another.
_INDEPENDENT = {Cell, Section, Channel, HHGate, SigmoidGate}


class Address(NamedTuple):
    """One number of a part: the `path` to its owner, the names of the parts on that path, and its field."""

    path: Path
    labels: tuple[str, ...]
    field: str
    value: float
    quantity: Quantity

    @property
    def name(self) -> str:
        """The full name."""
        return ".".join((*self.labels, self.field))

    def spellings(self) -> set[str]:
        """Return every way to write it. Any label may be left out but a mechanism's, whose fields are a user's."""
        free = len(self.labels) - (1 if self.path and self.path[-1][0] == "mechanisms" else 0)
        tail = (*self.labels[free:], self.field)
        kept = (some for size in range(free + 1) for some in itertools.combinations(self.labels[:free], size))
        return {".".join((*some, *tail)) for some in kept}


class _Setting(NamedTuple):
    """A number that a network holds itself, in the place of a part."""

    field: str
    value: float
    quantity: Quantity


def addresses(
    part: Any, path: Path = (), labels: tuple[str, ...] = (), ending: Collection[str] | None = None
) -> Iterator[Address]:
    """Yield every number of a part of a network, and those of its own parts; or those `ending` in some words."""
    for field, value, quantity in _numbers(part):
        if ending is None or field.rpartition(".")[2] in ending:
            yield Address(path, labels, field, value, quantity)
    # Only fields count: a section's `gates` are its channels'.
    for holder in filter(getattr(part, "__dict__", {}).__contains__, _CHILDREN):
        for i, child in enumerate(getattr(part, holder)):
            # Gates hold most of a cell's numbers.
            if ending is None or holder != "gates" or not fields.declared(child).keys().isdisjoint(ending):
                yield from addresses(child, (*path, (holder, i)), (*labels, child.name), ending)


def _numbers(part: Any) -> Iterator[tuple[str, float, Quantity]]:
    if isinstance(part, _Setting):
        yield part
    elif isinstance(part, Mechanism):
        for name, value in part.values.items():
            potential = part.unit(name).lower() in ("mv", "millivolt")
            yield name, value, Quantity(part.unit(name), "level" if potential else "log" if value > 0 else "linear")
    else:
        if isinstance(part, Projection):
            yield from _numbers(part.receptor)
            if isinstance(part.source, Poisson):
                yield from _numbers(part.source)
        elif isinstance(part, Poisson) and isinstance(part.rate, Waveform):
            yield "rate", part.rate.amplitude, fields.declared(part)["rate"]
        elif isinstance(part, Clamp | Schedule):
            yield "amplitude", part.waveform.amplitude, part.quantity
        for field, quantity in fields.declared(part).items():
            if isinstance(value := getattr(part, field), float):
                yield field, value, quantity
            elif isinstance(part, ChannelNoise):
                yield from ((f"{channel}.{field}", x, quantity) for channel, x in value or ())


def _with_numbers(part: Any, changes: dict[str, Any]) -> Any:
    if type(part) in _INDEPENDENT and not getattr(part, "mechanisms", ()):
        return fields.renumbered(part, changes)
    if isinstance(part, _Setting):
        return changes[part.field]
    if isinstance(part, Mechanism):
        return part.replace(**changes)
    if isinstance(part, Junction) and "g_max" in changes:
        changes.setdefault("g_min", min(part.g_min, max(changes["g_max"], 0)))
    elif isinstance(part, Clamp | Schedule) and "amplitude" in changes:
        changes["waveform"] = part.waveform.with_amplitude(changes.pop("amplitude"))
    elif isinstance(part, Projection):
        for field in ("receptor", "source") if isinstance(part.source, Poisson) else ("receptor",):
            inner = getattr(part, field)
            changes[field] = _with_numbers(inner, {x: changes.pop(x) for x in fields.declared(inner) if x in changes})
    elif isinstance(part, Poisson) and isinstance(part.rate, Waveform) and "rate" in changes:
        changes["rate"] = part.rate.with_amplitude(changes["rate"])
    elif isinstance(part, ChannelNoise) and isinstance(part.unitary, tuple):
        changes = {"unitary": {name: changes.get(f"{name}.unitary", x) for name, x in part.unitary}}
    return dataclasses.replace(part, **changes)


class _Plan:
    """Addresses sorted by the parts that they lead through. Each comes with the position of its new value."""

    def __init__(self, positions: Iterable[tuple[Address, int]], depth: int = 0) -> None:
        self._numbers: dict[str, int] = {}
        below = defaultdict(list)
        for address, position in positions:
            if len(address.path) == depth:
                self._numbers[address.field] = position
            else:
                below[address.path[depth]].append((address, position))
        self._below = {step: _Plan(inner, depth + 1) for step, inner in below.items()}

    def applied(self, part: Any, values: Sequence[float]) -> Any:
        changes: dict[str, Any] = {field: values[position] for field, position in self._numbers.items()}
        for (holder, i), plan in self._below.items():
            if holder not in changes:
                changes[holder] = list(getattr(part, holder))
            child = changes[holder][i]
            try:
                changes[holder][i] = plan.applied(child, values)
            except InputError as error:
                raise InputError(f"{child.name}: {error}") from None
        return _with_numbers(part, changes) if changes else part


def rebuilt(part: Any, values: Mapping[Address, float]) -> Any:
    """Return `part` with the numbers at some addresses changed. It shares every other part with the original."""
    return _Plan((address, i) for i, address in enumerate(values)).applied(part, list(values.values()))


@dataclasses.dataclass(eq=False)
class Group:
    """Like parts that go by the same names: the `members` of the network's field `holder` that equal `part`.

    A name starts with one of the `broad` prefixes or, to single out a population or a position, a `narrow` one.
    """

    holder: str
    members: list[int]
    part: Any
    broad: tuple[str, ...] = ("",)
    narrow: tuple[str, ...] = ()


def _is_network(model: object) -> bool:
    return hasattr(type(model), "distinct_cells")


def _grouped(members: Iterable[int], keys: Iterable[T]) -> dict[T, list[int]]:
    found = defaultdict(list)
    for member, key in zip(members, keys, strict=True):
        found[key].append(member)
    return found


def _groups(model: Any, among: Sequence[int] | None = None, names: Collection[str] | None = None) -> Iterator[Group]:
    """Yield the parts of a model that `names` could mean; of cells only those `among`, and their junctions."""
    if not _is_network(model):
        if not dataclasses.is_dataclass(model) or isinstance(model, type):
            raise InputError(f"parameters belong to a Network, a Cell or a part of one, not a {type(model).__name__}")
        yield Group("", [0], model)
        return
    cells, declared = range(len(model)) if among is None else among, fields.declared(model)
    populations, (kinds, which) = [model.populations[i] for i in cells], model.distinct_cells
    for (population, kind), members in _grouped(cells, zip(populations, which[cells].tolist(), strict=True)).items():
        yield Group("cells", members, kinds[kind], narrow=(f"{population}.",))
    words = _OF_NETWORKS if names is None else {word for name in names for word in name.split(".")}
    if any(word in words for word in ("junction", "g_min", "slope")):
        yield from _junction_groups(model, cells)
    yield Group("temperature", [0], _Setting("temperature", model.temperature, declared["temperature"]))
    for field in filter(words.__contains__, ("v_init", "threshold")):
        values = _items(model, field, cells)
        for (population, value), members in _grouped(cells, zip(populations, values, strict=True)).items():
            if value is not None:
                yield Group(field, members, _Setting(field, value, declared["v_init"]), narrow=(f"{population}.",))
    if "synapse" in words:
        for i, synapse in enumerate(model.synapses):
            yield Group("synapses", [i], synapse, ("synapse.",), (f"synapse.{i}.",))
    for i, stimulus in enumerate(model.stimuli):
        word = "clamp" if isinstance(stimulus, Clamp) else "noise" if isinstance(stimulus, Noise) else "schedule"
        if word in words:
            yield Group("stimuli", [i], stimulus, (f"{word}.",), (f"{word}.{i}.",))


def _junction_groups(network: Any, cells: Sequence[int]) -> Iterator[Group]:
    (kinds, which), populations = network.distinct_junctions, np.array(network.populations, object)
    edges = np.flatnonzero(np.isin(network.edge_array, cells).any(axis=1))
    keys = zip(*populations[network.edge_array[edges].T], which[edges].tolist(), strict=True)
    for (pre, post, kind), members in _grouped(edges.tolist(), keys).items():
        # An ohmic junction has no direction.
        pairs = sorted({(pre, post), (post, pre)}) if kinds[kind].kind == "ohmic" else [(pre, post)]
        yield Group("junctions", members, kinds[kind], ("junction.", ""), tuple(f"junction.{a}.{b}." for a, b in pairs))


def _items(network: Any, holder: str, cells: Sequence[int]) -> list[Any]:
    """Return the thresholds or starting potentials of some cells; None for one that starts from a fuller state."""
    if holder == "threshold":
        return network.thresholds[cells].tolist()
    if not network.initial_state:
        return [network.v_init] * len(cells)
    states = (network.initial_state[i] for i in cells)
    return [state[0].v[0] if set(state) == {SectionState(state[0].v[:1])} else None for state in states]


def assembled(model: T, parts: Iterable[tuple[str, Iterable[int], Any]]) -> T:
    """Return a model with new parts, each given after the `Group.holder` and the members whose place it takes."""
    network: Any = model
    new: dict[str, dict[int, Any]] = defaultdict(dict)
    for holder, members, part in parts:
        if not holder:
            return part
        new[holder].update(dict.fromkeys(members, part))
    changes: dict[str, Any] = {}
    for holder, changed in new.items():
        if holder == "temperature":
            changes[holder] = changed[0]
        elif holder in ("v_init", "threshold"):
            changes |= _per_cell(network, holder, changed)
        else:
            changes[holder] = [changed.get(i, old) for i, old in enumerate(getattr(network, holder))]
    if "v_init" in new or "threshold" in new:
        return network.replace(**changes)
    return network._renumbered(changes) if changes else model


def _per_cell(network: Any, field: str, changed: dict[int, float]) -> dict[str, Any]:
    """Return the fields of a network in which some cells have another threshold or starting potential."""
    values = [changed.get(i, old) for i, old in enumerate(_items(network, field, range(len(network))))]
    if field == "threshold":
        return {field: values[0] if len(set(values)) == 1 else values}
    if len(set(values)) == 1:
        return {field: values[0], "initial_state": ()}
    states = [
        network.initial_state[i] if v is None else [SectionState((v,))] * len(network.cells[i].sections)
        for i, v in enumerate(values)
    ]
    return {"initial_state": states}


class Claim(NamedTuple):
    """What a name covers in one group, and whether it has a `Group.narrow` prefix."""

    group: Group
    narrow: bool
    addresses: list[Address]


def _claims(group: Group, names: Collection[str] | None = None, lasts: Collection[str] = ()) -> dict[str, Claim]:
    """Return what each of `names`, which end in `lasts`, covers in a group; by default every possible name."""
    narrow: dict[str, list[Address]] = defaultdict(list)
    broad: dict[str, list[Address]] = defaultdict(list)
    ending = {*lasts, *_PEAKS} if group.holder == "synapses" else lasts
    for address in addresses(group.part, ending=None if names is None else ending):
        peak = group.holder == "synapses" and address.field in _PEAKS
        for spelling in _PEAKS if peak else address.spellings():
            for covered, prefixes in ((narrow, group.narrow), (broad, group.broad)):
                for prefix in prefixes:
                    if names is None or prefix + spelling in names:
                        covered[prefix + spelling].append(address)
    if group.holder == "junctions":
        broad.pop("g_max", None)
    return {
        name: Claim(group, covered is narrow, some)
        for covered in (narrow, broad)
        for name, some in covered.items()
        if not name.endswith(_GENERIC) or len({(x.labels[-1:], x.field) for x in some}) == 1
    }


def parameter_names(model: Any) -> set[str]:
    """Return every name that means one thing in a model: ``k.reversal`` everywhere, but no bare ``reversal``."""
    return {name for group in _groups(model) for name in _claims(group)}


def reach(model: Any, names: Iterable[str], among: Sequence[int] | None = None) -> dict[str, list[Claim]]:
    """Return what each name covers; in a network with `among`, only in those cells and their junctions.

    A name that is in none of them is refused. Those of junctions cover nothing where there are no junctions.
    """
    names = list(names)
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"a parameter goes by a dotted name, such as 'k.reversal', not by {name!r}")
    found: dict[str, list[Claim]] = {shifman.translated(name).dotted: [] for name in names}
    lasts = {name.rpartition(".")[2] for name in found}
    for group in _groups(model, among, found):
        for dotted, claim in _claims(group, found, lasts).items():
            found[dotted].append(claim)
    reached = {name: _one_meaning(name, found[shifman.translated(name).dotted]) for name in names}
    for name, claims in reached.items():
        if not claims and not (_is_network(model) and name in OF_JUNCTIONS):
            raise _unknown(model, name, among)
    return reached


def _one_meaning(name: str, claims: list[Claim]) -> list[Claim]:
    """Choose between a user's part and one of ours that goes by the same word, and refuse a mixture of units."""
    holders = {claim.group.holder for claim in claims}
    if len(holders) > 1:
        chosen = "junctions" if "junctions" in holders else "cells"
        meanings = {c.group.holder: c.group.narrow[0] + c.addresses[0].name for c in claims}
        warn(
            "names", f"{name} may mean {' or '.join(meanings.values())}; it is taken for the {chosen}, so write it out"
        )
        return [claim for claim in claims if claim.group.holder == chosen]
    if holders == {"cells"} and _may_mean_a_population(name, claims):
        warn("names", f"{name} starts with a population's name, but is taken for every part of that name; write it out")
    if holders == {"junctions"} and name.endswith("g_min"):
        return [claim for claim in claims if claim.group.part.kind == "sigmoid"] or claims
    if holders == {"stimuli"} and len({claim.addresses[0].quantity.unit for claim in claims}) > 1:
        example = claims[0].group.narrow[0] + claims[0].addresses[0].name
        raise InputError(f"{name} covers stimuli of different units; give the position of one, as in {example!r}")
    return claims


def _may_mean_a_population(name: str, claims: list[Claim]) -> bool:
    """Tell whether a name that was read without a population would cover something else if read with one."""
    if all(claim.narrow for claim in claims):
        return False
    groups = [claim.group for claim in claims if name.startswith(claim.group.narrow)]
    if groups and len(groups) < len(claims):
        return True
    return any(
        len(_claims(claim.group, [rest], [name.rpartition(".")[2]]).get(rest, claim).addresses) > len(claim.addresses)
        for claim in claims
        if (rest := name.removeprefix(claim.group.narrow[0])) != name
    )


def _unknown(model: Any, name: str, among: Sequence[int] | None) -> InputError:
    head, last = name.partition(".")[0], name.rpartition(".")[2]
    if name in shifman.UNITS:
        return InputError(f"this model has no {name}, the name of Shifman et al. for {shifman.translated(name).dotted}")
    if last in shifman.UNITS:
        dotted = name.removesuffix(last) + shifman.translated(last).dotted
        return InputError(f"unknown parameter {name!r}; did you mean {dotted!r}, which is in the model's own unit?")
    if not _is_network(model) and head in _OF_NETWORKS:
        kind = type(model).__name__
        return InputError(f"unknown parameter {name!r} of a {kind}; it belongs to the Network, so set it there")
    if last == "v_init" and _is_network(model) and model.initial_state:
        return InputError(f"{name} has no effect on cells that start from `initial_state`; replace that by () first")
    known: dict[str, None] = {}
    for group in _groups(model, among):
        if len(known) < _MAX_HINTS:
            known |= dict.fromkeys(sorted(_claims(group), key=lambda x: (x.count("."), x))[:_MAX_HINTS])
    if head in _OF_NETWORKS[3:] and not any(x.startswith(f"{head}.") for x in known):
        return InputError(f"unknown parameter {name!r}; there is no {head} to which it could belong")
    papers = [paper for paper in shifman.UNITS if shifman.translated(paper).dotted in known]
    return unknown("parameter", name, [*known, *(papers if len(papers) == len(shifman.UNITS) else ())])


class Parameters(Generic[T]):
    """Some names, resolved once in a model, to read and to set many times.

    Where names overlap, one that gives a population or a position beats one that does not. Otherwise the narrower
    wins, in that cell or failing that in the whole model, and two of which neither is the narrower are refused.

    Attributes
    ----------
    model : Network, Cell or a part of one
    names, dotted : tuple of str
        As given, and with the names of Shifman et al. translated.
    """

    def __init__(self, model: T, names: Iterable[str]) -> None:
        self.model, self.names = model, tuple(names)
        self._claims = reach(model, self.names)
        if len(self._claims) < len(self.names):
            raise InputError(f"a parameter is listed twice in {', '.join(self.names)}")
        self._translated = [shifman.translated(name) for name in self.names]
        self.dotted = tuple(each.dotted for each in self._translated)
        rivals: dict[Group, dict[str, Claim]] = defaultdict(dict)
        self._covered: dict[str, set[tuple[Group, Address]]] = {name: set() for name in self.names}
        for name, claims in self._claims.items():
            for claim in claims:
                rivals[claim.group][name] = claim
                self._covered[name].update((claim.group, address) for address in claim.addresses)
        self._setters = {group: self._settled(claims) for group, claims in rivals.items()}
        position = {name: i for i, name in enumerate(self.names)}
        self._plans = {
            group: _Plan((address, position[name]) for address, name in setters.items())
            for group, setters in self._setters.items()
        }

    def _settled(self, claims: dict[str, Claim]) -> dict[Address, str]:
        """Return the name that sets each address of one group."""
        here, anywhere = {name: set(claim.addresses) for name, claim in claims.items()}, self._covered
        setters: dict[Address, str] = {}
        for name in sorted(claims, key=lambda name: (claims[name].narrow, -len(here[name]), -len(anywhere[name]))):
            for other, address in {setters[x]: x for x in claims[name].addresses if x in setters}.items():
                if claims[name].narrow != claims[other].narrow:
                    if anywhere[other] < anywhere[name]:
                        warn(
                            "names", f"{name} overrides all of {other}, since it gives a population; give that one too"
                        )
                elif not (here[name] < here[other] or anywhere[name] < anywhere[other]):
                    raise InputError(f"{name} and {other} both set {address.name}; nothing is set twice, so keep one")
            setters |= dict.fromkeys(claims[name].addresses, name)
        return setters

    def _first(self, name: str) -> Address:
        if not self._claims[name]:
            raise InputError(f"{name} has no value, since the network has no junctions")
        return self._claims[name][0].addresses[0]

    @property
    def values(self) -> np.ndarray:
        """The model's value for each name, in `units`; the mean where the numbers that it sets differ."""
        found = []
        for name, (_, factor, _) in zip(self.names, self._translated, strict=True):
            covered = [(claim.group, address) for claim in self._claims[name] for address in claim.addresses]
            kept = [(group, address) for group, address in covered if self._setters[group][address] == name] or covered
            weighted = [(address.value, len(group.members)) for group, address in kept]
            found.append(_mean(weighted or [(self._first(name).value, 1)]) / factor)
        return np.array(found)

    @property
    def units(self) -> tuple[str, ...]:
        """The unit of each name."""
        pairs = zip(self.names, self._translated, strict=True)
        return tuple(each.unit or self._first(name).quantity.unit for name, each in pairs)

    @property
    def scales(self) -> tuple[str, ...]:
        """The `Quantity.scale` of each name."""
        return tuple(self._first(name).quantity.scale for name in self.names)

    @property
    def bounds(self) -> np.ndarray:
        """A row for each name with the least and the most that its field takes, in `units`. They may be infinite."""
        pairs = zip(self.names, self._translated, strict=True)
        return np.array([np.divide(self._first(name).quantity.bounds, each.factor) for name, each in pairs])

    def changed(self, values: Iterable[float]) -> T:
        """Return a copy of the model with a value for each name, in order."""
        # Python's own floats are the quickest to check.
        plain = (float(x) if type(x) is np.float64 else x for x in values)
        given = zip(self.names, plain, self._translated, strict=True)
        new = [check_number(name, value) * each.factor for name, value, each in given]
        parts = [(group.holder, group.members, plan.applied(group.part, new)) for group, plan in self._plans.items()]
        return assembled(self.model, parts)

    def shifted(self, values: Iterable[float]) -> T:
        """As `changed`, but numbers that share a name keep their differences, and their mean takes the value.

        Sizes move by a common factor, unless they are 0, and all else by a common shift.
        """
        moves = {}
        given = zip(self.names, values, self.values.tolist(), self.scales, self._translated, strict=True)
        for name, value, mean, scale, each in given:
            if (value := check_number(name, value)) != mean:
                moves[name] = (value / mean, 0.0) if scale == "log" and mean else (1.0, (value - mean) * each.factor)
        parts = []
        for group, setters in self._setters.items():
            if new := {x: x.value * moves[name][0] + moves[name][1] for x, name in setters.items() if name in moves}:
                parts.append((group.holder, group.members, rebuilt(group.part, new)))
        return assembled(self.model, parts)

    def warn_of_slips(self, values: Iterable[float]) -> None:
        """Warn if a conductance by the paper's name is about a thousandth of the model's. Runs check the rest."""
        for name, value, (_, factor, unit) in zip(self.names, values, self._translated, strict=True):
            if unit == "mS/cm²" and 0 < value < (usual := self._first(name).value / factor) / 150:
                warn("units", f"{name} = {value:g} looks like S/cm²; it is in mS/cm², and was {usual:.4g}")


def _mean(weighted: Sequence[tuple[float, int]]) -> float:
    values, weights = zip(*weighted, strict=True)
    return values[0] if min(values) == max(values) else float(np.average(values, weights=weights))


# Only the latest, since it keeps its model in memory.
_latest: deque[tuple[Parameters[Any], list[ModelWarning]]] = deque(maxlen=1)


def _resolved(model: T, names: tuple[str, ...]) -> Parameters[T]:
    """Return `Parameters`, with their warnings. A loop over values finds its names resolved by the turn before."""
    chosen, doubts = _latest[0] if _latest else (None, [])
    if chosen is None or chosen.model is not model or chosen.names != names:
        with collected_warnings() as doubts:
            chosen = Parameters(model, names)
        _latest.append((chosen, doubts))
    for doubt in doubts:
        warn(doubt.kind, str(doubt))
    return chosen


def with_parameters(part: T, values: Mapping[str, float]) -> T:
    """Return a copy of a network, cell, section, channel or junction with parameters changed.

    Parameters
    ----------
    part : Network, Cell, Section, Channel or Junction
    values : mapping of str to float
        By dotted name, as `parameter_table` lists them, or by the names and in the units of Shifman et al.
        ``soma.k.reversal`` changes one section and ``k.reversal`` all of them. A network also takes a population in
        front (``relay.k.reversal``), and the names of its junctions, synapses, stimuli and starting values.
        Where names overlap, one with a population wins, and otherwise the narrower. A junction's ``g_min`` follows
        its ``g_max`` down, so ``junction.g_max = 0`` uncouples the cells.
    """
    if not isinstance(values, Mapping | None):
        raise InputError(f'parameters are given by name, such as {{"k.reversal": -63}}, not as {values!r}')
    if not values:
        return part
    chosen = _resolved(part, tuple(values))
    changed = chosen.changed(values.values())
    chosen.warn_of_slips(values.values())
    return changed


def parameter_table(model: Any) -> "pd.DataFrame":
    """List every parameter of a network or a cell, as ``pnneuron parameters`` does.

    Returns
    -------
    DataFrame
        The full dotted ``name``, which `with_parameters`, `vary` and `Schedule` take, its ``value`` and ``unit``.
        Where cells or junctions differ, the value is their mean, and ``lowest`` and ``highest`` give the range.
        For the cell of Shifman et al., ``paper_name``, ``paper_value`` and ``paper_unit`` give the paper's too.
    """
    import pandas as pd

    if not (_is_network(model) or isinstance(model, Cell)):
        raise InputError(f"parameter_table takes a Network or a Cell, not a {type(model).__name__}")
    listed: dict[str, list[tuple[Address, int]]] = defaultdict(list)
    for name, address, group in _listed(model):
        listed[name].append((address, len(group.members)))
    papers = {shifman.translated(name).dotted: name for name in shifman.UNITS}
    rows, paper_names = [], []
    for name, found in listed.items():
        values, first = [address.value for address, _ in found], found[0][0]
        rows.append((name, _mean([(x.value, n) for x, n in found]), first.quantity.unit, min(values), max(values)))
        paper_names.append(papers.get(".".join((*first.labels[-1:], first.field))))
    table = pd.DataFrame(rows, columns=["name", "value", "unit", "lowest", "highest"])
    if not set(paper_names) >= set(shifman.UNITS):
        return table
    known = pd.Series(paper_names)
    factors = known.map({name: shifman.translated(name).factor for name in shifman.UNITS})
    return table.assign(paper_name=known, paper_value=table["value"] / factors, paper_unit=known.map(shifman.UNITS))


def _listed(model: Any) -> Iterator[tuple[str, Address, Group]]:
    """Yield the names that a table lists, with the junctions also by populations if they join several pairs."""
    # Builders find these two by running the model, so they are no part of its description.
    groups = [group for group in _groups(model) if group.holder not in ("v_init", "threshold")]
    pairs = {group.narrow for group in groups if group.holder == "junctions"}
    for group in groups:
        named = group.holder in ("cells", "stimuli") or isinstance(group.part, Projection)
        prefixes = group.narrow if named else group.broad[:1]
        if group.holder == "junctions" and len(pairs) > 1:
            prefixes += group.narrow[:1]
        for prefix, address in itertools.product(prefixes, addresses(group.part)):
            if group.holder != "junctions" or group.part.kind == "sigmoid" or address.field == "g_max":
                yield prefix + address.name, address, group
