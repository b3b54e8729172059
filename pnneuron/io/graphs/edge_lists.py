"""Edge lists: the layouts that NetworkX, igraph, Gephi, Cytoscape, R and MATLAB write, and the graph of each."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pnneuron.errors import InputError
from pnneuron.io.graphs import cells
from pnneuron.io.tables.reader import Head, Header, headers, trimmed
from pnneuron.io.tables.table import COMMENT, MISSING, NUMBER, Row, Table, column_key, rows_table
from pnneuron.io.text import natural_key
from pnneuron.limits import MAX_CELLS

# The two ends of an edge. Only the first pairs are sure enough to be sought among other columns.
_ENDS = [
    *[("pre", "post"), ("source", "target"), ("from", "to"), ("presynaptic", "postsynaptic")],
    *[("endnodes_1", "endnodes_2"), ("src", "dst"), ("src", "tgt"), ("source", "destination"), ("tail", "head")],
    *[("sender", "receiver"), ("node1", "node2"), ("node_1", "node_2"), ("cell1", "cell2"), ("cell_1", "cell_2")],
    *[("v1", "v2"), ("x1", "x2"), ("var1", "var2"), ("s", "t"), ("u", "v"), ("i", "j"), ("row", "col")],
    ("row", "column"),
]
_SURE = 10
WEIGHT = re.compile(r"(edge_?)?weights?|w")
SIF_RELATION = "sif relation"
_ENTRY = re.compile(r"[vx]3|var3|x|v|val|values?|data")  # the third column of a sparse matrix or an unnamed table
_RELATIONS = ("pp", "pd", "interacts with")


def end_word(name: str) -> str:
    """Reduce ``Source ID``, ``pre_cell`` or ``from.node`` to the word for that end."""
    return re.sub(r"(?<=[a-z]{2})[_.]?(id|node|cell|neuron|name|index|idx)$", "", column_key(name))


def end_columns(columns: Sequence[str]) -> tuple[int, int] | None:
    """Return the positions of the columns that hold each edge's two cells."""
    keys = [end_word(name) for name in columns]
    named = [key for key in keys if key]
    for rank, (pre, post) in enumerate(_ENDS):
        if {pre, post} <= set(keys) and (rank < _SURE or (named[:2] == [pre, post] and len(named) <= 3)):
            return keys.index(pre), keys.index(post)
    return None


def has_sure_ends(columns: Sequence[str]) -> bool:
    """Tell whether two columns have names that only the ends of edges have."""
    words = set(map(end_word, columns))
    return any(words >= set(pair) for pair in _ENDS[:_SURE])


def is_edge_list(table: Table) -> bool:
    """Tell whether a table's header is that of an edge list."""
    return bool(end_columns(table.columns)) or _interaction_column(table.columns) is not None


def edge_header(head: Head, delimiter: str) -> Header | None:
    """Find a row that names the two ends of an edge, or Cytoscape's column of ``A (interacts with) B``."""
    for start, header in headers(head, delimiter):
        header, below = header if len(header) < 100 else [], head[start] if start < len(head) else []
        # Not a title such as "junctions from pre to post", which is no row of this table.
        fits = not below or len(below) >= len(header)
        if (fits or delimiter != " ") and (end_columns(header) or _interaction_column(header) is not None):
            return start, header
    return None


def _interaction_column(columns: Sequence[str]) -> int | None:
    keys = [column_key(name) for name in columns]
    known = {"interaction", "shared_interaction"} & set(keys)
    return next((keys.index(name) for name in ("shared_name", "name") if known and name in keys), None)


def bare_names(head: Head, delimiter: str) -> Header | None:
    """Find rows of two names, and perhaps a weight, that have no header."""
    rows = [trimmed(row) for row in head if not COMMENT.match(row[0])]
    width = len(rows[0]) if rows else 0
    if width not in (2, 3) or not all(len(row) == width and all(map(NUMBER.fullmatch, row[2:])) for row in rows):
        return None
    # A header's words would not come again as cells, nor be like their names.
    stems = {re.sub(r"\d+", "0", name) for row in rows[1:] for name in row[:2]}
    if width == 2 and not any(re.sub(r"\d+", "0", name) in stems for name in rows[0]):
        return None
    named = all(not NUMBER.fullmatch(name) for name in rows[0][:2])
    return (0, ["pre", "post", "weight"][:width]) if named else None


def without_plain_dicts(text: str) -> str:
    """Rewrite a list of NetworkX's as columns, which are quicker to read, if its dicts hold at most the weight."""
    for opening, replacement in ((" {}", ""), (" {'weight': ", " ")):
        if opening in text[:10_000] and text.count(opening) == text.count("{") and not ("," in text or "(" in text):
            return text.replace(opening, replacement).replace("}", "")
    return text


def listed_edges(source: str, text: str) -> Table | None:
    """Read the two lists that are no tables: NetworkX's, with a dict for each edge, and Cytoscape's SIF."""
    first = re.search(r"(?m)^(?!\s*#)\s*(\S.*)$", text[:20_000])
    words = re.split("\t" if "\t" in first[1] else " +", first[1].strip()) if first else []
    is_sif = source.lower().endswith(".sif") or (len(words) > 2 and words[1] in _RELATIONS)
    if not (is_sif or (first and re.fullmatch(r"[^{]+\{.*\}\s*", first[1]))):
        return None
    stripped = (line.strip() for line in text.split("\n"))
    lines = ((n, line) for n, line in enumerate(stripped, 1) if line[:1] not in ("", "#"))
    return _sif(source, lines, "\t" if "\t" in text else None) if is_sif else _with_dicts(source, lines)


def _sif(source: str, lines: Iterable[tuple[int, str]], delimiter: str | None) -> Table:
    rows: list[Row] = []
    seen: set[str] = set()
    for number, line in lines:
        pre, *rest = line.split(delimiter)
        if len(rest) == 1:
            raise InputError(f"{source}, line {number}: a SIF line is a cell, a relation and its targets; add one")
        seen.update([pre], rest[1:])
        cells.check_limits(source, len(seen), len(rows) - len(seen))
        rows += [(number, [pre, post, rest[0]]) for post in rest[1:]] or [(number, [pre, "", ""])]
    return rows_table(source, ["pre", "post", SIF_RELATION], rows)


def _with_dicts(source: str, lines: Iterable[tuple[int, str]]) -> Table:
    """Pick the keys and plain values out of each dict, which is never evaluated."""
    found, seen = [], set()
    for number, line in lines:
        names, _, data = line.partition("{")
        ends = re.split(next((each for each in "\t;," if each in names), " +"), names.strip(" \t;,"))
        if len(ends) != 2 or not data.endswith("}"):
            raise InputError(f"{source}, line {number}: expected two cells and a dict; write cells without spaces")
        seen.update(ends)
        cells.check_limits(source, len(seen))
        pairs = re.findall(r"""['"]([^'"]{1,100})['"]: *(?:np\.\w+\()?['"]?([^,'")}]*)""", data)
        found.append((number, ends, dict(pairs)))
    keys = list(dict.fromkeys(key for _, _, data in found for key in data))[:100]
    default = {key: "1" if WEIGHT.fullmatch(column_key(key)) else "" for key in keys}
    rows = [(number, [*ends, *(data.get(key, default[key]) for key in keys)]) for number, ends, data in found]
    return rows_table(source, ["pre", "post", *keys], rows)


def with_ends(table: Table) -> Table:
    """Give Cytoscape's table of edges the columns pre and post, and the last of three unnamed ones its name."""
    column, keys = _interaction_column(table.columns), set(map(end_word, table.columns))
    if end_columns(table.columns) or column is None:
        sure = has_sure_ends(table.columns)
        entries = not sure and len(keys - {""}) == 3 and _ENTRY.fullmatch(column_key(table.columns[-1]))
        return replace(table, columns=[*table.columns[:-1], "weight"]) if entries else table
    rows = []
    for row, (line, values) in enumerate(zip(table.lines, table, strict=True)):
        if not (match := re.fullmatch(r"(.+?) \([^()]*\) (.+)", values[column].strip())):
            raise table.error(row, "the name is not like 'A (interacts with) B'; export the source and target columns")
        rows.append((line, [match[1], match[2], *values]))
    return rows_table(table.source, ["pre", "post", *table.columns], rows, table.delimiter)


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
            if (negative := values < 0).any():
                problem = "the weight is negative; it multiplies the junction's conductance, so correct it"
                raise table.error(int(negative.argmax()), problem)
            found["weight"] = values.tolist()
        elif key == "junction":
            found["junction"] = table.text(i)
        else:
            if not weights and table.is_numeric(i):
                cells.refuse_other_weight(table.columns[i], f"{table.source} has the column")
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
            for row, kind in enumerate(kinds):
                if kind not in ("directed", "undirected", ""):
                    raise table.error(row, f"the type {kind[:30]!r} is neither directed nor undirected; write one")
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
            raise InputError(
                f"{table.source} lists no edges, so its cells are unknown; give `n_pacemaker` and `n_relay`"
            )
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
            "give `first_cell=0` or `first_cell=1`"
        )
    first = int(low > 0) if first is None else first
    if first and numbering.first is None:
        cells.note(graph, "the cells were taken to be numbered from 1; if cell 0 has no junction, give `first_cell=0`")
    last = first + (count or MAX_CELLS) - 1
    if (outside := (numbers < first) | (numbers > last)).any():
        row, end = np.argwhere(outside)[0]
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
