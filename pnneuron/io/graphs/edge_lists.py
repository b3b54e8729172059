"""The graph of an edge list: its cells, their numbering, and what the other columns say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pnneuron.errors import InputError
from pnneuron.io.graphs import cells
from pnneuron.io.graphs.edge_layouts import SIF_RELATION, WEIGHT, WEIGHT_LIKE, end_columns, end_word, with_ends
from pnneuron.io.tables.blocks import MISSING
from pnneuron.io.tables.columns import NUMBER, Table, column_key
from pnneuron.io.text import natural_key
from pnneuron.limits import MAX_CELLS


@dataclass(frozen=True)
class Numbering:
    """What the user says of the cells' numbers: how many there are, and which is the first."""

    count: int | None = None
    first: int | None = None


def edge_graph(table: Table, numbering: Numbering) -> nx.Graph:
    """Build the graph of a table that has one row for each edge."""
    cells.check_limits(table.source, junctions=len(table))
    table = with_ends(table)
    ends = end_columns(table.columns)
    assert ends is not None
    used = set(ends)
    attributes = _attributes(table, used)
    graph = nx.Graph() if _is_undirected(table, used) else nx.DiGraph()
    pre, post = _cells(table, ends, numbering, graph)
    seen: dict[Any, int] = {}
    for row, edge in enumerate(zip(pre, post, strict=True)):
        data = {name: values[row] for name, values in attributes.items()}
        # A lone cell of SIF, or the entry by which MATLAB gives a sparse matrix its size.
        if edge[1] is None or (edge[0] == edge[1] and data.get("weight") == 0 and row == len(pre) - 1):
            continue
        if edge[0] == edge[1]:
            raise table.error(row, f"cell {edge[0]} is joined to itself; delete this self-loop")
        if (earlier := seen.setdefault(edge if graph.is_directed() else frozenset(edge), row)) != row:
            raise table.error(
                row, f"the edge {edge[0]} -> {edge[1]} is a duplicate of line {table.line(earlier)}; keep one"
            )
        graph.add_edge(*edge, **data)
    for end, position in zip((pre, post), ends, strict=True):
        _add_populations(table, position, end, graph, used)
    if unused := [name for i, name in enumerate(table.columns) if name and i not in used and name != SIF_RELATION]:
        cells.note(graph, f"these columns were not used: {cells.some(unused)}")
    return graph


def _attributes(table: Table, used: set[int]) -> dict[str, list[Any]]:
    """Read each edge's weight and kind of junction, and refuse a column that may be a weight under another name."""
    keys = {i: column_key(name) for i, name in enumerate(table.columns) if i not in used}
    weights = [i for i, key in keys.items() if WEIGHT.fullmatch(key)]
    if len(weights) > 1:
        raise InputError(f"{table.source} has {len(weights)} columns of weights; keep one")
    found: dict[str, list[Any]] = {}
    for i, key in keys.items():
        if i in weights:
            values = table.numbers(i)
            for row in np.flatnonzero(values < 0)[:1].tolist():
                raise table.error(
                    row, "the weight is negative; it multiplies the junction's conductance, so correct it"
                )
            found["weight"] = values.tolist()
        elif key == "junction":
            found["junction"] = table.text(i)
        elif not weights and WEIGHT_LIKE.fullmatch(key) and table.is_numeric(i):
            raise InputError(
                f"{table.source} has the column {table.columns[i]!r}; if it is to multiply each junction's "
                "conductance name it weight, and else delete it"
            )
        else:
            continue
        used.add(i)
    return found


def _is_undirected(table: Table, used: set[int]) -> bool:
    """Read Gephi's column ``Type``, or one named ``directed``."""
    for i, key in enumerate(map(column_key, table.columns)):
        kinds = [row[i].strip().lower() for row in table] if key == "type" else []
        if key == "directed":
            flags = table.booleans(i).tolist()
        elif {"directed", "undirected"} & set(kinds):
            flags = [kind != "undirected" for kind in kinds]
        else:
            continue
        used.add(i)
        if len(set(flags)) > 1:
            raise table.error(flags.index(not flags[0]), "directed and undirected edges are mixed; make them one kind")
        return flags[:1] == [False]
    return False


def _cells(table: Table, ends: tuple[int, int], numbering: Numbering, graph: nx.Graph) -> list[list[Any]]:
    """Add the cells to `graph` in their order, and return those at the two ends of each edge."""
    lone = SIF_RELATION in table.columns
    if not len(table) or any(map(table.is_numeric, ends)):
        pre, post = table.integers(ends[0]), table.integers(ends[1], missing=lone)
        joined = ~np.isnan(post)
        numbers = np.stack([pre, np.where(joined, post, pre).astype(int) if lone else post], axis=1)
        graph.add_nodes_from(_numbered(table, numbers, numbering, graph))
        first, second = numbers.T.tolist()
        return [first, [cell if kept else None for cell, kept in zip(second, joined, strict=True)] if lone else second]
    names: list[list[Any]] = [[], []]
    known: dict[str, str] = {}
    for block in table.blocks:
        part = replace(table, blocks=[block])
        for listed, end in zip(names, ends, strict=True):
            found = part.text(end, missing=lone)
            for name in dict.fromkeys(filter(None, found)):
                if name.lower() in MISSING or NUMBER.fullmatch(name):
                    raise part.error(found.index(name), f"{name!r} stands among names of cells; write the cell's name")
                if (other := known.setdefault(name.casefold(), name)) != name:
                    raise part.error(found.index(name), f"{name!r} and {other!r} differ only in case; spell them alike")
            listed += [name or None for name in found]
        cells.check_limits(table.source, len(known))
    graph.add_nodes_from(sorted(known.values(), key=natural_key))
    return names


def _numbered(table: Table, numbers: NDArray[Any], numbering: Numbering, graph: nx.Graph) -> Sequence[int]:
    """Return all the cells, including those that no edge mentions."""
    count, first = numbering.count, numbering.first
    if not numbers.size:
        if count is None:
            raise InputError(f"{table.source} lists no edges, so its cells are unknown; give --np and --nr")
        return range(first or 0, (first or 0) + count)
    low, high = int(numbers.min()), int(numbers.max())
    mentioned = np.unique(numbers) if first is None and low > 1 else np.zeros(0, int)
    if len(mentioned) and count in (None, len(mentioned)):
        cells.check_limits(table.source, len(mentioned))
        cells.note(graph, f"the cells were taken to be the {len(mentioned)} whose numbers occur, {low} to {high}")
        return mentioned.tolist()
    if first is None and low > 0 and count is not None and high < count:
        raise InputError(
            f"{table.source} mentions cells {low} to {high} of {count}, so its numbering may start from 0 or from 1; "
            "give --first-cell 0 or --first-cell 1"
        )
    first = int(low > 0) if first is None else first
    if first and numbering.first is None:
        cells.note(graph, "the cells were taken to be numbered from 1; if cell 0 has no junction, give --first-cell 0")
    last = first + (count or MAX_CELLS) - 1
    for row, end in np.argwhere((numbers < first) | (numbers > last))[:1].tolist():
        raise table.error(row, f"cell {numbers[row, end]} is out of range; number the cells {first} to {last}")
    nodes = range(first, (last if count else high) + 1)
    if len(lone := np.flatnonzero(np.bincount(numbers.ravel(), minlength=nodes.stop)[first:] == 0) + first):
        cells.note(graph, f"these cells have no junction: {cells.some(lone)}")
    return nodes


def _add_populations(table: Table, end: int, nodes: list[Any], graph: nx.Graph, used: set[int]) -> None:
    """Read a column such as ``pre_population`` or ``Target type``."""
    stem = end_word(table.columns[end])
    for i, key in enumerate(map(column_key, table.columns)):
        if not re.fullmatch(rf"{re.escape(stem)}[_.]?(population|pop|(cell_?)?type|class)", key):
            continue
        labels = table.text(i)
        if "pop" not in key and not all(map(cells.population_of, set(labels))):
            continue
        used.add(i)
        for row, (node, label) in enumerate(zip(nodes, labels, strict=True)):
            label = cells.population_of(label) or label
            if graph.nodes[node].setdefault("population", label) != label:
                raise table.error(row, f"cell {node} is given two populations; keep one")
