"""What enters a cell from outside: gap junctions and synaptic stimuli."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from pnneuron.arrays import as_floats
from pnneuron.errors import InputError, check_number, unknown
from pnneuron.model import fields
from pnneuron.model.cells import Site

JUNCTION_KINDS = ("sigmoid", "rectifying", "ohmic", "one-way")


@dataclass(frozen=True)
class Junction(fields.Part):
    """A gap junction that carries ``g * (v_pre - v_post)`` from the pre cell into the post cell.

    Parameters
    ----------
    kind : {"sigmoid", "rectifying", "ohmic", "one-way"}
        ``sigmoid``: g rises from `g_min` to `g_max` as ``1 / (1 + exp(-(v_pre - v_post) / slope))``.
        ``rectifying``: g is `g_max` while v_pre > v_post, else 0. ``ohmic``: g is `g_max`.
        ``one-way``: ohmic, but only the post cell feels it.
    g_max, g_min : float
        nS. Only a sigmoid junction has a `g_min`.
    slope : float
        mV.
    pre, post : Site
        Where the junction sits on each cell.
    """

    kind: str
    g_max: float = fields.quantity("nS", "log", at_least=0)
    g_min: float = fields.quantity("nS", "log", 0.0, at_least=0)
    slope: float = fields.quantity("mV", "log", 8.0, above=0)
    pre: Site = Site()  # noqa: RUF009 - frozen
    post: Site = Site()  # noqa: RUF009 - frozen

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in JUNCTION_KINDS:
            raise unknown("junction kind", self.kind, JUNCTION_KINDS)
        fields.check(self)
        fields.instance(self, "pre", Site)
        fields.instance(self, "post", Site)
        if self.g_min > self.g_max:
            raise InputError(f"a junction's g_max ({self.g_max:g} nS) is below its g_min ({self.g_min:g} nS)")
        if self.g_min and self.kind != "sigmoid":
            raise InputError(f"only a sigmoid junction has a g_min, not a {self.kind} one")

    def conductance(self, difference: ArrayLike, g_max: ArrayLike | None = None) -> np.ndarray:
        """Return g in nS where v_pre - v_post is `difference` mV; with `g_max`, that in place of its own."""
        difference = as_floats("difference", difference, "mV")
        most = as_floats("g_max", self.g_max if g_max is None else g_max, "nS")
        if self.kind == "sigmoid":
            least = np.minimum(self.g_min, most)
            return least + (most - least) * expit(difference / self.slope)
        return most * (difference > 0 if self.kind == "rectifying" else np.ones(difference.shape))

    def scaled(self, weight: float) -> "Junction":
        """Return the junction with its conductances multiplied by `weight`."""
        weight = check_number("an edge's weight", weight, at_least=0)
        return self if weight == 1 else replace(self, g_max=self.g_max * weight, g_min=self.g_min * weight)


@dataclass(frozen=True)
class Synapse(fields.Part):
    """One alpha-function conductance, ``g_max * s * exp(1 - s)`` with ``s = (t - onset) / tau``.

    It is short for ``Projection([onset], cell, Receptor(tau, tau, reversal), g_max, site=site)``.

    Parameters
    ----------
    cell : int, str or a sequence of them
        As in `Network.select`. Each cell gets a synapse of its own.
    onset : float
        ms from the start of the run; negative for one already under way.
    g_max : float
        nS.
    tau : float
        Time to peak, ms.
    reversal : float
        mV.
    site : Site
    """

    cell: Any
    onset: float = fields.quantity("ms", "level")
    g_max: float = fields.quantity("nS", "log", at_least=0)
    tau: float = fields.quantity("ms", "log", 1.83, above=0)
    reversal: float = fields.quantity("mV", "level", 0.0)
    site: Site = Site()  # noqa: RUF009 - frozen

    def __post_init__(self) -> None:
        fields.cells(self, "cell", bare=True)
        fields.check(self)
        fields.instance(self, "site", Site)
