"""How the ions of a section with a user's mechanisms start, and whether their reversal potentials move.

The channel that is named for such an ion carries it, and its `reversal` keeps its meaning wherever it can.
"""

import math
from typing import NamedTuple

from scipy import constants

from pnneuron.errors import InputError, warn
from pnneuron.model import Network, Section, nmodl
from pnneuron.model.mechanisms import ions_of, writers
from pnneuron.model.nmodl import ion_variables

# NEURON's defaults: the reversal potential (mV), the inner and outer concentrations (mM), and the valence.
_DEFAULTS = {"na": (50.0, 10.0, 140.0, 1), "k": (-77.0, 54.4, 2.5, 1), "ca": (132.4579341637009, 5e-5, 2.0, 2)}
_TOLERANCE_MV = 0.5


class Ion(NamedTuple):
    """One ion in one section."""

    name: str
    start: dict[str, float]
    """The reversal potential and both concentrations before the INITIAL blocks, by their names in NEURON."""
    style: tuple[int, int, int, int, int] | None
    """The arguments of NEURON's ``ion_style``."""
    moving: bool
    """Whether the reversal potential is computed during the run."""
    expected: float | None
    """The reversal potential that the user will assume at the start, if it may turn out otherwise."""


def section_ions(section: Section, temperature: float) -> list[Ion]:
    """Return the ions that the section's mechanisms use."""
    return [_ion(section, name, temperature) for name in ions_of(section)]


def _ion(section: Section, name: str, temperature: float) -> Ion:
    e, inside, outside, _ = ion_variables(name)
    users = [m for m in section.mechanisms if name in m.declared.ions]
    given = {key: x for m in users for key, x in m.values.items() if key in (e, inside, outside)}
    *usual, valence = _DEFAULTS.get(name, (0.0, 1.0, 1.0, users[0].declared.ions[name].valence or 1))
    reversal = next((channel.reversal for channel in section.channels if channel.name == name), None)
    start = dict(zip((e, inside, outside), usual, strict=True)) | ({} if reversal is None else {e: reversal}) | given
    written = {key for key in (inside, outside) if writers(section, key)}
    if writers(section, e):
        return Ion(name, start, None, True, None)
    if reversal is None:
        reads = any(m.declared.ions[name].reads & {inside, outside} for m in users)
        nernst = e not in given and bool(written or reads or given)
    else:
        # A fitted calcium reversal is far below any Nernst potential, so it takes a stated cao to set it free.
        nernst = e not in given and bool(written) and (name != "ca" or outside in written | given.keys())
    # NEURON's own reset of concentrations, the last flag, would take them from globals that all sections share.
    style = (3 if written else 1, 2 if nernst else 1, int(nernst), int(nernst and bool(written)), 0)
    free = {inside, outside} - written - given.keys()
    if nernst and reversal is not None and free:
        slope = 1000 * constants.R * (temperature + constants.zero_Celsius) / (valence * constants.e * constants.N_A)
        ratio = math.exp(max(-50, min(reversal / slope, 50)))
        start |= {inside: start[outside] / ratio} if inside in free else {outside: start[inside] * ratio}
        if written <= given.keys():
            reversal = None
    return Ion(name, start, style, bool(style[3]), reversal)


def check_schedules(network: Network) -> None:
    """Refuse a schedule on a reversal potential that NEURON computes."""
    for target in network.targets.scheduled:
        if target.field == "reversal" and None not in (target.cell, target.section, target.channel):
            section = network.cells[target.cell or 0].sections[target.section or 0]
            name = section.channels[target.channel or 0].name
            if name in ions_of(section) and _ion(section, name, network.temperature).moving:
                raise InputError(
                    f"a Schedule cannot move {section.name}.{name}.reversal, which follows the concentrations; "
                    f"to take it out of their hands, give e{name} among the mechanism's parameters"
                )


def check_start(section: Section, ion: Ion, found: dict[str, float]) -> None:
    """Warn if the ion's variables after the INITIAL blocks, `found`, are not what the model seems to say."""
    e, inside, outside, current = ion_variables(ion.name)
    carried = any(channel.name == ion.name for channel in section.channels)
    if ion.expected is not None and abs(found[e] - ion.expected) > _TOLERANCE_MV:
        warn(
            "ions",
            f"{section.name}.{ion.name}.reversal is {ion.expected:g} mV, but {e} starts at {found[e]:.1f} mV, with "
            f"{inside} {found[inside]:.4g} and {outside} {found[outside]:.4g} mM. Among the mechanism's parameters, "
            f"give only the value of the changing concentration at which that reversal holds, or make them agree.",
        )
    for mechanism in section.mechanisms:
        reads = current in mechanism.declared.ions.get(ion.name, nmodl.Ion()).reads
        if reads and not carried and not writers(section, current) and any(c.gates for c in section.channels):
            warn(
                "ions",
                f"{mechanism.file} reads {current}, which nothing in section {section.name!r} carries; "
                f"a channel carries the ion if it is named {ion.name!r}.",
            )
        stated = mechanism.declared.ignored.get(e)
        if stated is not None and not carried and e not in mechanism.values and abs(stated - found[e]) > _TOLERANCE_MV:
            warn(
                "ions",
                f"{mechanism.file} says {e} = {stated:g}, which NEURON ignores for an ion: it is {found[e]:.1f} mV. "
                f"Give {e} among the mechanism's parameters.",
            )
