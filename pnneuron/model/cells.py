"""Cells, places on them, and their states."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pnneuron.display import html_table
from pnneuron.errors import InputError, check_type, unknown
from pnneuron.model import fields
from pnneuron.model.channels import Channel, Gate
from pnneuron.model.mechanisms import Mechanism, check_section

# On 1 µm², 1 µF/cm² is this many nF, and 1 S/cm² this many µS.
NF_PER_UM2 = 1e-5
US_PER_UM2 = 1e-2


@dataclass(frozen=True)
class Site(fields.Part):
    """A place on a cell: the middle of the segment that holds `position`.

    Parameters
    ----------
    section : str
    position : float
        From 0 (the first segment) to 1 (the last).
    """

    section: str = "soma"
    position: float = 0.5

    def __post_init__(self) -> None:
        fields.identifier(self, "section")
        fields.number(self, "position", at_least=0, at_most=1)

    def segment(self, segments: int) -> int:
        """Return the index of the site's segment in a section of `segments`."""
        return min(int(self.position * segments), segments - 1)


@dataclass(frozen=True, repr=False)
class Section(fields.Part):
    """A uniform cylinder of membrane. One as long as it is wide has the area of a sphere.

    Parameters
    ----------
    name : str
    length, diameter : float
        µm.
    channels : sequence of Channel
    resistivity : float
        Axial, Ω·cm.
    capacitance : float
        µF/cm².
    bias : float
        A constant inward current at the middle, nA.
    lumped : bool
        The section is one compartment by definition, whatever the engine's mesh.
    parent : str or Site, optional
        The section to whose far end this one is joined; by default the one before it in the cell. A `Site` joins
        it anywhere: at the parent's very ends for 0 and 1, and otherwise to the middle of that segment.
    mechanisms : sequence of Mechanism
        NMODL files of your own, which run on NEURON only. If one uses an ion, the channel of that name carries it.
    """

    name: str
    length: float = fields.quantity("µm", "log", above=0, at_least=1e-9, at_most=1e9)
    diameter: float = fields.quantity("µm", "log", above=0, at_least=1e-9, at_most=1e9)
    channels: tuple[Channel, ...] = ()
    resistivity: float = fields.quantity("Ω·cm", "log", 100.0, above=0)
    capacitance: float = fields.quantity("µF/cm²", "log", 1.0, above=0)
    bias: float = fields.quantity("nA", "linear", 0.0)
    lumped: bool = False
    parent: str | Site | None = None
    mechanisms: tuple[Mechanism, ...] = ()

    def __post_init__(self) -> None:
        fields.identifier(self, "name")
        fields.check(self)
        fields.instance(self, "lumped", bool)
        if not isinstance(self.parent, str | Site | None):
            raise InputError(f"parent must be a section's name or a Site, not {self.parent!r}")
        fields.items(self, "channels", Channel)
        fields.distinct_names(self, "channels")
        fields.items(self, "mechanisms", Mechanism)
        check_section(self.name, (channel.name for channel in self.channels), self.mechanisms)

    @property
    def area(self) -> float:
        """The side area, µm²."""
        return math.pi * self.diameter * self.length

    @property
    def whole_capacitance(self) -> float:
        """The capacitance of all its membrane, nF."""
        return self.area * self.capacitance * NF_PER_UM2

    def conductance(self, density: float) -> float:
        """Return the conductance in µS of all its membrane at `density` S/cm²."""
        return density * self.area * US_PER_UM2

    @property
    def resistance(self) -> float:
        """The axial resistance from end to end, MΩ."""
        return 0.04 * self.resistivity * self.length / (math.pi * self.diameter**2)

    @property
    def gates(self) -> tuple[Gate, ...]:
        """The gates of all channels, in order."""
        return tuple(gate for channel in self.channels for gate in channel.gates)

    def segments(self, segment_length: float) -> int:
        """Return the number of equal segments no longer than `segment_length` µm."""
        return 1 if self.lumped else max(1, math.ceil(self.length / segment_length - 1e-9))

    def with_channel(self, channel: Channel) -> "Section":
        """Return a copy with another channel, which takes the place of any of its name."""
        check_type("`channel`", channel, Channel, "a Channel")
        return self.replace(channels=({each.name: each for each in self.channels} | {channel.name: channel}).values())

    def without_channel(self, name: str) -> "Section":
        """Return a copy without the channel of this name."""
        if name not in (names := [channel.name for channel in self.channels]):
            raise unknown("channel", name, names)
        return self.replace(channels=[channel for channel in self.channels if channel.name != name])

    @property
    def _contents(self) -> str:
        return ", ".join([x.name for x in self.channels] + [x.name for x in self.mechanisms]) or "no channels"

    def __repr__(self) -> str:
        return f"<Section {self.name}: {self.length:.4g} × {self.diameter:.4g} µm; {self._contents}>"


@dataclass(frozen=True, repr=False)
class Cell(fields.Part):
    """A tree of sections. Each is joined to its `parent`, which comes before it, or else to the one before.

    Spikes and traces are read in the last segment of the first section.

    Parameters
    ----------
    name : str
    sections : sequence of Section
    """

    name: str
    sections: tuple[Section, ...]

    def __post_init__(self) -> None:
        fields.instance(self, "name", str)
        fields.items(self, "sections", Section)
        if not self.sections:
            raise InputError(f"cell {self.name!r} needs at least one section")
        fields.distinct_names(self, "sections")
        for i, section in enumerate(self.sections):
            if section.parent is not None and self.index(_as_site(section.parent)) >= i:
                raise InputError(f"the parent of section {section.name!r} must come before it in cell {self.name!r}")

    @cached_property
    def joints(self) -> tuple[Site | None, ...]:
        """Where each section's near end is joined; None for the first."""
        pairs = zip(self.sections, self.sections[1:], strict=False)
        return (None, *(_as_site(section.parent or before.name) for before, section in pairs))

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {section.name: i for i, section in enumerate(self.sections)}

    @property
    def whole_capacitance(self) -> float:
        """The capacitance of all its sections, nF."""
        return sum(section.whole_capacitance for section in self.sections)

    @property
    def spike_site(self) -> Site:
        """Where spikes and traces are read."""
        return _as_site(self.sections[0].name)

    def index(self, site: Site) -> int:
        """Return the index of the section that holds `site`."""
        if site.section not in self._numbers:
            raise unknown(f"section of cell {self.name!r}:", site.section, self._numbers)
        return self._numbers[site.section]

    @property
    def channel_names(self) -> tuple[str, ...]:
        """The names of its sections' channels, each once."""
        return tuple(dict.fromkeys(channel.name for section in self.sections for channel in section.channels))

    def with_channel(self, channel: Channel, sections: str | Iterable[str] | None = None) -> "Cell":
        """Return a copy with a channel in some `sections`, by default all. It takes the place of any of its name."""
        chosen = self._chosen(sections)
        return self.replace(sections=[x.with_channel(channel) if x.name in chosen else x for x in self.sections])

    def without_channel(self, name: str, sections: str | Iterable[str] | None = None) -> "Cell":
        """Return a copy without the channel of this name in some `sections`, by default all."""
        chosen = self._chosen(sections)
        held = [(x.name, channel.name) for x in self.sections if x.name in chosen for channel in x.channels]
        if not (losing := {section for section, channel in held if channel == name}):
            raise unknown("channel", name, dict.fromkeys(channel for _, channel in held))
        return self.replace(sections=[x.without_channel(name) if x.name in losing else x for x in self.sections])

    def _chosen(self, sections: str | Iterable[str] | None) -> set[str]:
        check_type("`sections`", sections, Iterable | None, "a section's name, or a list of them")
        names = self._numbers if sections is None else [sections] if isinstance(sections, str) else sections
        return {self.sections[self.index(Site(name))].name for name in names}

    def __repr__(self) -> str:
        names = ", ".join(self._numbers) if len(self.sections) <= 6 else f"{len(self.sections):,} sections"
        return f"<Cell {self.name!r}: {names}; channels {', '.join(self.channel_names) or 'none'}>"

    def _repr_html_(self) -> str:
        rows = (
            (x.name, x.length, x.diameter, joint.section if joint else "", x._contents)
            for x, joint in zip(self.sections, self.joints, strict=True)
        )
        return html_table(repr(self), ("section", "length (µm)", "diameter (µm)", "joined to", "channels"), rows)


@lru_cache(maxsize=256)
def _as_site(parent: str | Site) -> Site:
    return parent if isinstance(parent, Site) else Site(parent, 1.0)


@dataclass(frozen=True)
class PeakState:
    """How far the search for peaks has come: whether the potential is `rising`, and its `extreme` so far, mV."""

    rising: bool
    extreme: float

    def __post_init__(self) -> None:
        fields.instance(self, "rising", bool)
        fields.number(self, "extreme")


@dataclass(frozen=True)
class SectionState(fields.Part):
    """The potential and gates in each of any number of equal segments of a section.

    Parameters
    ----------
    v : sequence of float
        mV, one per segment.
    gates : sequence of float
        For each gate of `Section.gates` in turn, one value per segment. Empty for the steady state at `v`.
    peak : optional
        Left by a run whose spikes are peaks, so that its continuation counts one on the seam once.
    others : sequence of float
        For each of `Section.mechanisms`, its STATEs and then the concentrations that it writes, one value per segment.
        Empty to leave them as their INITIAL blocks set them. A run adds what was derived at its start.
    """

    v: tuple[float, ...]
    gates: tuple[float, ...] = ()
    peak: PeakState | None = None
    others: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        fields.numbers(self, "v")
        fields.numbers(self, "gates", at_least=0, at_most=1)
        fields.optional(self, "peak", PeakState)
        fields.numbers(self, "others")
        if not self.v:
            raise InputError("a state needs at least one potential")

    def on_mesh(self, section: Section, segments: int, temperature: float) -> np.ndarray:
        """Return rows of the potential and then each gate, interpolated to `segments` columns."""
        gates = self.gates or [x for gate in section.gates for x in gate.kinetics(self.v, temperature)[0]]
        return self._interpolated([*self.v, *gates], segments)

    def others_on_mesh(self, segments: int) -> np.ndarray:
        """Return a row for each of the `others`, interpolated to `segments` columns."""
        return self._interpolated(self.others, segments)

    def _interpolated(self, values: Sequence[float], segments: int) -> np.ndarray:
        rows = np.array(values).reshape(-1, len(self.v))
        if segments == len(self.v):
            return rows
        old, new = ((np.arange(n) + 0.5) / n for n in (len(self.v), segments))
        return np.array([np.interp(new, old, row) for row in rows])

    @classmethod
    def from_mesh(cls, rows: np.ndarray, others: Sequence[float] = ()) -> "SectionState":
        """The inverse of `on_mesh`. A solver may leave a gate a rounding error outside 0 to 1."""
        return cls(rows[0].tolist(), rows[1:].clip(0, 1).ravel().tolist(), others=tuple(others))


CellState = tuple[SectionState, ...]
