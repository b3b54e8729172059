"""What is done to a network during a run: clamps, schedules and noise."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from pnneuron.errors import InputError, check_number
from pnneuron.model import fields, shifman
from pnneuron.model.cells import Site
from pnneuron.model.waveform import Waveform, as_waveform


@dataclass(frozen=True)
class CurrentClamp(fields.Part):
    """An electrode that passes a current into a cell.

    Parameters
    ----------
    cell : int, str or a sequence of them
        As in `Network.select`. Each cell gets an electrode of its own.
    waveform : Waveform or float
        nA; a positive current depolarizes.
    site : Site, optional
        By default the middle of the cell's first section.
    """

    cell: Any
    waveform: Waveform
    site: Site | None = None

    quantity = fields.Quantity("nA", "linear")

    def __post_init__(self) -> None:
        _electrode(self)


@dataclass(frozen=True)
class VoltageClamp(fields.Part):
    """An electrode that passes the current ``(waveform - v) / resistance`` into a cell, throughout the run.

    Parameters
    ----------
    cell : int, str or a sequence of them
        As in `Network.select`. Each cell gets an electrode of its own.
    waveform : Waveform or float
        The command potential, mV.
    resistance : float
        The series resistance, MΩ.
    site : Site, optional
        By default the middle of the cell's first section.
    """

    cell: Any
    waveform: Waveform
    resistance: float = fields.quantity("MΩ", "log", 0.01, at_least=1e-6)
    site: Site | None = None

    quantity = fields.Quantity("mV", "level")

    def __post_init__(self) -> None:
        _electrode(self)
        fields.check(self)


@dataclass(frozen=True)
class Schedule(fields.Part):
    """Move a parameter during a run: a channel's ``g_max`` or ``reversal``, a ``bias``, or ``junction.g_max``.

    Parameters
    ----------
    parameter : str
        A dotted name, as in `with_parameters`: ``k.reversal``, ``relay.soma.na.g_max``,
        ``junction.pacemaker.relay.g_max``.
    waveform : Waveform or float
        The parameter's value, in its unit.
    cells : int, str or a sequence of them, optional
        As in `Network.select`; by default all that have the parameter. A junction is moved if either of its cells
        is among them.
    relative : bool
        Keep the differences between sections, cells and junctions: the waveform is a factor on each one's own
        conductance or bias, or a shift of its own reversal potential in mV. Factors on one parameter multiply, and
        shifts add.
    """

    parameter: str
    waveform: Waveform
    cells: fields.Cells | None = None
    relative: bool = False

    def __post_init__(self) -> None:
        fields.instance(self, "parameter", str)
        fields.instance(self, "relative", bool)
        self.__dict__["waveform"] = as_waveform(self.waveform)
        self.waveform.check_unit(self.quantity.unit, f"the schedule of {self.parameter}")
        _cells(self)
        if self.field == "g_max" and self.waveform.values.min() < 0:
            raise InputError(f"the schedule of {self.parameter} takes a conductance below 0")

    @property
    def field(self) -> str:
        """The last part of the parameter's dotted name."""
        return shifman.translated(self.parameter).dotted.rpartition(".")[2]

    @property
    def quantity(self) -> fields.Quantity:
        """What the waveform stands for."""
        if self.field == "reversal":
            return fields.Quantity("mV", "level")
        unit = "nA" if self.field == "bias" else "nS" if self.parameter.startswith("junction.") else "S/cm²"
        return fields.Quantity("×" if self.relative else shifman.translated(self.parameter).unit or unit, "linear")


@dataclass(frozen=True)
class CurrentNoise(fields.Part):
    """An Ornstein-Uhlenbeck current into each cell, drawn from the network's `seed`.

    Parameters
    ----------
    sd : float
        The standard deviation, nA.
    tau : float
        The correlation time, ms.
    cells : int, str or a sequence of them, optional
        As in `Network.select`; by default all.
    site : Site, optional
        By default the middle of each cell's first section.
    shared : float
        The share of the variance that the cells have in common, which is the correlation between two of them.
    """

    sd: float = fields.quantity("nA", "log", at_least=0)
    tau: float = fields.quantity("ms", "log", 0.1, at_least=0.001)
    cells: fields.Cells | None = None
    site: Site | None = None
    shared: float = fields.quantity("×", "linear", 0.0, at_least=0, at_most=1)

    def __post_init__(self) -> None:
        fields.check(self)
        fields.optional(self, "site", Site)
        _cells(self)


@dataclass(frozen=True)
class ChannelNoise(fields.Part):
    """The random opening and closing of single channels, drawn from the network's `seed`.

    Parameters
    ----------
    unitary : mapping of str to float, or float, optional
        The conductance of one channel in pS, by the channel's name (``na``) or by section and name (``soma.na``).
        One number serves every gated channel. By default each `Channel` must state its own.
    cells : int, str or a sequence of them, optional
        As in `Network.select`; by default all.
    """

    unitary: Any = fields.quantity("pS", "log", None, at_least=0)  # noqa: RUF009 - a field
    cells: fields.Cells | None = None

    def __post_init__(self) -> None:
        _cells(self)
        if self.unitary is None:
            return
        if not isinstance(self.unitary, Mapping | tuple | list):
            fields.check(self)
            return
        try:
            named = dict(self.unitary)
        except (TypeError, ValueError):
            named = {}
        if not named or not all(isinstance(name, str) for name in named):
            raise InputError(f"unitary takes channels' names with their conductances in pS, not {self.unitary!r}")
        pairs = ((name, check_number(f"the unitary conductance of {name}", x, at_least=0)) for name, x in named.items())
        self.__dict__["unitary"] = tuple(sorted(pairs))


Clamp = CurrentClamp | VoltageClamp
Noise = CurrentNoise | ChannelNoise
Stimulus = CurrentClamp | VoltageClamp | Schedule | CurrentNoise | ChannelNoise


def after(stimuli: Iterable[Stimulus], elapsed: float) -> tuple[Stimulus, ...]:
    """Return the stimuli as a run that starts `elapsed` ms later sees them. Noise follows `Network.elapsed`."""
    # Stimuli that share a long waveform go on sharing it.
    earlier = cache(lambda waveform: waveform.shifted(-elapsed))
    return tuple(x if isinstance(x, Noise) else replace(x, waveform=earlier(x.waveform)) for x in stimuli)


def _electrode(clamp: Clamp) -> None:
    fields.cells(clamp, "cell", bare=True)
    fields.optional(clamp, "site", Site)
    clamp.__dict__["waveform"] = as_waveform(clamp.waveform)
    clamp.waveform.check_unit(clamp.quantity.unit, f"a {type(clamp).__name__}")


def _cells(stimulus: Schedule | Noise) -> None:
    if stimulus.cells is not None:
        fields.cells(stimulus, "cells")
