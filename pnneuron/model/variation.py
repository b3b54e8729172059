"""Cells, junctions and inputs that differ from each other."""

import math
import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pnneuron.errors import InputError, check_count, check_number
from pnneuron.model import shifman
from pnneuron.model.cells import Cell
from pnneuron.model.network import Network
from pnneuron.model.parameters import Address, Claim, Group, assembled, reach, rebuilt
from pnneuron.model.synapses import Projection

_MAX_RELATIVE = 2.0
Model = TypeVar("Model", Cell, Network)


def vary(network: Model, spreads: Mapping[str, float], seed: int = 0) -> Model:
    """Return the network with parameters drawn anew for each cell, junction, synapse or stimulus, around their values.

    One draw serves all that a name covers in a cell: with ``k.g_max``, soma and axon move together. A draw depends
    only on the seed, the name and the cell's number, so a larger spread moves the same cells the same way. A
    projection that is varied becomes one for each of its targets, with the same events as before.

    Parameters
    ----------
    network : Cell or Network
    spreads : mapping of str to float
        Standard deviations by name, as in `with_parameters`. For a potential such as ``k.reversal``, in mV, or an
        onset, in ms, and the draws are normal. For the rest, as a fraction of the value, and the draws are log-normal
        with that value as their mean. A `Mechanism`'s parameter is a potential if its file gives it the unit mV.
    seed : int
    """
    if isinstance(network, Cell):
        return vary(Network((network,)), spreads, seed).cells[0]
    if not isinstance(network, Network) or not isinstance(spreads, Mapping):
        raise InputError('vary takes a Cell or a Network, and spreads by name, such as {"k.g_max": 0.1}')
    seed, reached = check_count("seed", seed), reach(network, spreads)
    names = {shifman.translated(name).dotted: name for name in spreads}
    if len(names) < len(spreads):
        raise InputError("a parameter is varied twice, once by the name of Shifman et al.; keep one")
    network, reached = _one_target_each(network, reached)
    drawn: dict[tuple[Group, int], dict[Address, float]] = defaultdict(dict)
    for dotted, name in sorted(names.items()):
        spread = _checked(name, reached[name], spreads[name])
        if not spread or not reached[name]:
            continue
        rng = np.random.default_rng([seed, 3, zlib.crc32(dotted.encode())])
        draws = rng.standard_normal(1 + max(claim.group.members[-1] for claim in reached[name])).tolist()
        for group, _, addresses in reached[name]:
            for i in group.members:
                values = drawn[group, i]
                values |= {x: _drawn(values.get(x, x.value), x.quantity.scale, spread, draws[i]) for x in addresses}
    parts = [(group.holder, [i], rebuilt(group.part, values)) for (group, i), values in drawn.items()]
    return assembled(network, parts)


def _one_target_each(network: Network, reached: dict[str, list[Claim]]) -> tuple[Network, dict[str, list[Claim]]]:
    """Split each varied synapse or projection into one for each of its cells, so that those can differ."""
    varied = {
        claim.group.members[0] for claims in reached.values() for claim in claims if claim.group.holder == "synapses"
    }
    if not varied:
        return network, reached
    synapses, groups = [], {}  # type: ignore[var-annotated]
    for i, synapse in enumerate(network.synapses):
        field = "targets" if isinstance(synapse, Projection) else "cell"
        cells = network.select(getattr(synapse, field)) if i in varied else [getattr(synapse, field)]
        parts = [replace(synapse, **{field: cell}) for cell in cells]  # type: ignore[arg-type]
        groups[i] = [Group("synapses", [len(synapses) + j], part) for j, part in enumerate(parts)]
        synapses += parts

    def split(claim: Claim) -> list[Claim]:
        if claim.group.holder != "synapses":
            return [claim]
        return [claim._replace(group=group) for group in groups[claim.group.members[0]]]

    claims = {name: [each for claim in found for each in split(claim)] for name, found in reached.items()}
    return network.replace(synapses=synapses), claims


def _checked(name: str, claims: list[Claim], spread: float) -> float:
    spread = check_number(f"the spread of {name}", spread, at_least=0)
    if name == "temperature":
        raise InputError("all cells have one temperature; vary the gates' rate_factor or q10 instead")
    covered = [address for claim in claims for address in claim.addresses]
    if any(not x.quantity.unit and x.value < 0 for x in covered):
        raise InputError(f"{name} may be a potential, whose spread is in mV; state its unit in the NMODL file")
    if spread > _MAX_RELATIVE and not (covered and all(x.quantity.scale == "level" for x in covered)):
        raise InputError(f"the spread of {name} is a fraction of its value, 0.1 for 10%, and at most {_MAX_RELATIVE:g}")
    if spread and covered and all(x.quantity.scale == "linear" and not x.value for x in covered):
        raise InputError(f"{name} is 0 in every cell, so a relative spread would change nothing; set it first")
    return spread


def _drawn(value: float, scale: str, spread: float, draw: float) -> float:
    if scale == "level":
        return value + spread * draw
    variance = math.log1p(spread**2)
    return value * math.exp(math.sqrt(variance) * draw - variance / 2)
