"""The layouts of edge lists that NetworkX, igraph, Gephi, Cytoscape, R and MATLAB write, each made a table."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from pnneuron.errors import InputError
from pnneuron.io.graphs.cells import check_limits
from pnneuron.io.tables.blocks import COMMENT, Row
from pnneuron.io.tables.columns import NUMBER, Table, column_key
from pnneuron.io.tables.headers import Head, Header, as_header, trimmed
from pnneuron.io.tables.reader import rows_table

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
WEIGHT_LIKE = re.compile(r".*(weight|conductance|strength|coupling).*|(g[cj]?|g_?(max|gap)|value|count)(_?\W.*|_ns)?")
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
    for position, row in enumerate(head):
        header = as_header(row, delimiter) if len(row) < 100 else []
        below = head[position + 1] if position + 1 < len(head) else []
        # Not a title such as "junctions from pre to post", which is no row of this table.
        fits = not below or len(below) >= len(header)
        if (fits or delimiter != " ") and (end_columns(header) or _interaction_column(header) is not None):
            return position + 1, header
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
        check_limits(source, len(seen), len(rows) - len(seen))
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
        check_limits(source, len(seen))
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
