"""The cells of a user's graph: what they are called, in which order they come, and how many there may be."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from pnneuron.errors import InputError, spelled
from pnneuron.io.tables import column_key
from pnneuron.io.text import natural_key
from pnneuron.limits import MAX_CELLS, MAX_JUNCTIONS

_POPULATIONS = {"pacemaker": r"p|pm|pc|pace|pacemakers?", "relay": r"r|rc|rel|relays?"}
_WEIGHT_LIKE = re.compile(r".*(weight|conductance|strength|coupling).*|(g[cj]?|g_?(max|gap)|value|count)(_?\W.*|_ns)?")


def check_limits(source: object, cells: int = 0, junctions: int = 0) -> None:
    """Refuse a graph that no engine would take."""
    for count, limit, what in ((cells, MAX_CELLS, "cells"), (junctions, MAX_JUNCTIONS, "junctions")):
        if count > limit:
            raise InputError(f"{source} has {count:,} {what} or more, past the limit of {limit:,}; use a smaller graph")


def refuse_other_weight(name: str, place: str) -> None:
    """Refuse numbers that may be the weights under another name; `place` says where they stand."""
    if _WEIGHT_LIKE.fullmatch(column_key(name)):
        raise InputError(
            f"{place} {name!r}; if it is to multiply each junction's conductance name it weight, and else delete it"
        )


def note(graph: nx.Graph, sentence: str) -> None:
    """Keep with the graph something that its reader inferred or left out: as text, which any format can store."""
    graph.graph["assumed"] = "\n".join([*graph.graph.get("assumed", "").splitlines(), spelled(sentence)])


def some(names: Iterable[object]) -> str:
    """List names for a message, the first few and the last."""
    shown = [" ".join(str(name).split())[:30] for name in names]
    return ", ".join(shown if len(shown) <= 6 else [*shown[:4], "...", shown[-1]])


def as_nodes(labels: Sequence[str]) -> list[Hashable]:
    """Take labels for cell numbers if all of them are."""
    numbered = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", label) for label in labels)
    return [int(label) if numbered else label for label in labels]


def in_order(names: Mapping[Any, object]) -> list[Any]:
    """Order nodes by the numbers in their names if these differ in nothing else, and else as they come."""
    return sorted(names, key=lambda node: natural_key(str(names[node]))) if _counted(names) else list(names)


def _counted(names: Mapping[Any, object]) -> bool:
    return len({re.sub(r"[0-9]+", "0", str(name)) for name in names.values()}) == 1


def population_of(name: object) -> str:
    """Return the population that a label such as ``Relay``, ``P3`` or ``relay_cell_2`` names, or an empty string."""
    word = re.sub(r"[\s_.-]*(cells?)?[\s_.-]*[0-9]*$", "", str(name).strip().lower()[:100])
    return next((population for population, forms in _POPULATIONS.items() if re.fullmatch(forms, word)), "")


def take_populations(source: str, graph: nx.Graph, rows: list[list[str]]) -> bool:
    """Give the nodes their populations from a table of cells under a header, and tell whether it is one."""
    columns = [[cell.strip() for cell in column] for column in zip(*rows[1:], strict=True)]
    kinds = [x for x in columns if all(map(population_of, x)) and len(set(x)) < len(x)]
    if not kinds:
        return False
    nodes = {str(node): node for node in graph}
    names = next((column for column in columns if sorted(column) == sorted(nodes)), None)
    if names is None:
        raise InputError(f"{source} gives populations, but not for the graph's cells {some(nodes)}; list each once")
    for name, kind in zip(names, map(population_of, kinds[0]), strict=True):
        if graph.nodes[nodes[name]].setdefault("population", kind) != kind:
            raise InputError(f"{source}: cell {name} is given two populations; keep one")
    return True


def label_populations(source: object, graph: nx.Graph, n_pacemaker: int | None, n_relay: int | None) -> None:
    """Give every node its population: as the file states it, else as its name says, else by its place."""
    names = {node: data.get("name", node) for node, data in graph.nodes(data=True)}
    found = nx.get_node_attributes(graph, "population")
    if found and len(found) < len(graph):
        raise InputError(f"{source} gives no population for {some(x for x in graph if x not in found)}; add it")
    if found:
        found = {node: population_of(text) or text for node, text in found.items()}
    elif all(map(population_of, names.values())):
        found = {node: population_of(name) for node, name in names.items()}
        note(graph, "pacemakers and relays were told by their names")
    else:
        found = _by_place(source, graph, names, n_pacemaker, n_relay)
    nx.set_node_attributes(graph, found, "population")
    populations = list(found.values())
    for argument, name, wanted in (("`n_pacemaker`", "pacemaker", n_pacemaker), ("`n_relay`", "relay", n_relay)):
        if wanted not in (None, populations.count(name)):
            raise InputError(f"{source} has {populations.count(name)} {name} cells, but {argument} says {wanted}")


def _by_place(
    source: object, graph: nx.Graph, names: Mapping[Any, object], n_pacemaker: int | None, n_relay: int | None
) -> dict[Any, str]:
    if n_pacemaker is None and n_relay is None:
        raise InputError(
            f"{source} names no populations; give `n_pacemaker`, the number of pacemakers, which come first"
        )
    count = len(graph) - (n_relay or 0) if n_pacemaker is None else n_pacemaker
    if not 0 <= count <= len(graph):
        raise InputError(f"{source} has only {len(graph)} cells; correct `n_pacemaker` and `n_relay`")
    nodes = list(graph)
    pacemakers, relays = nodes[:count], nodes[count:]
    if not _counted(names):
        # Names give no sure order. A relay that sends while a pacemaker only receives shows a wrong one.
        sends = {pre for pre, _ in graph.edges} if graph.is_directed() else set(nodes)
        if sends.intersection(relays) and not sends.issuperset(pacemakers):
            raise InputError(
                f"{source}: by their order the relays would be {some(names[node] for node in relays)}, which the "
                "junctions make doubtful; name the cells P1, P2, ... and R1, R2, ..., or give each its population"
            )
    if relays and list(names.values()) != list(range(len(names))):
        note(graph, f"the relays were taken to be the last cells: {some(names[node] for node in relays)}")
    return dict.fromkeys(pacemakers, "pacemaker") | dict.fromkeys(relays, "relay")
