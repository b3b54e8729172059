"""Adjacency matrices, dense or sparse, whose entry in row i, column j is the edge from cell i to cell j."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import networkx as nx
import numpy as np

from pnneuron.errors import InputError
from pnneuron.io.arrays import as_numbers
from pnneuron.io.graphs import cells
from pnneuron.io.tables.reader import Head, Header, as_header, trimmed
from pnneuron.io.tables.table import COMMENT, MISSING, NUMBER, Table


def labelled_header(head: Head, delimiter: str) -> Header | None:
    """Find a row whose labels come again, in order, at the start of the rows below it."""
    for position, row in enumerate(head[:20]):
        header = as_header(row, delimiter)
        below = [each[0] for each in head[position + 1 :] if not COMMENT.match(each[0])]
        if len(header) > 2 and not NUMBER.fullmatch(header[0]) and len(below) > 1:
            whole = len(below) == len(header) - 1 or 20 <= len(below) < len(header)
            if whole and header[1 : len(below) + 1] == below:
                return position + 1, header
    return None


def blank_for_zero(head: Head, delimiter: str) -> Header | None:
    """Find rows of numbers and empty cells, perhaps under a header: they may start or end with an empty one."""
    start = int(bool(head) and not any(NUMBER.fullmatch(cell) for cell in head[0]))
    rows = head[start:]
    if not rows or len({len(row) for row in head}) > 1 or not any(not row[0] for row in rows) or len(rows[0]) < 2:
        return None
    if start and len(trimmed(head[0])) < len(head[0]):
        return None
    numeric = all(NUMBER.fullmatch(cell) for row in rows for cell in row if cell)
    return (start, head[0] if start else [""] * len(rows[0])) if numeric else None


def table_graph(table: Table, last_line: int | None = None) -> nx.DiGraph:
    """Separate the labels from the matrix. `last_line` is that of the file, which may have rows of empty cells."""
    n_rows, width, headed = len(table), len(table.columns), any(table.columns)
    if not n_rows:
        raise _not_square(table.source, (0, width))
    # Without a header, an extra column is more likely a lost row than labels, unless it holds no numbers.
    first = table.text(0, missing=True) if n_rows <= width + 1 else ["0"]
    named = not any(re.fullmatch(r"[-+.,\deE]*", cell) for cell in first)
    skip = int(named or (headed and all(first) and (width == n_rows + 1 or not table.columns[0])))
    if n_rows > width + 1:
        raise _not_square(table.source, (n_rows, width - skip))
    labels = first if skip else []
    if headed:
        labels = [unicodedata.normalize("NFC", name) for name in table.columns[skip:]]
    matrix = np.array([table.numbers(column, missing=True) for column in range(skip, width)]).T
    lines = table.lines
    if not labels and n_rows == width + 1 > 3 and matrix[0].tolist() == list(range(width)):
        matrix, lines = matrix[1:], lines[1:]  # the header that pandas writes for unnamed columns
    if np.isnan(matrix).any():
        cells.check_limits(table.source, junctions=int((matrix > 0).sum()))
        matrix, lines = _filled(table, matrix, skip, lines, last_line)
    counted = [list(map(str, range(start, n_rows + start))) for start in (0, 1)]  # by pandas, and by R
    if skip and len(first) == len(labels) and first != labels and (first not in counted or set(first) == set(labels)):
        row = next(i for i in range(n_rows) if first[i] != labels[i])
        raise table.error(
            row, f"row {first[row]!r} faces column {labels[row]!r}; give both the same labels, in one order"
        )
    return matrix_graph(table.source, matrix, cells.as_nodes(labels), lambda row: f"line {lines[row]}")


def _filled(
    table: Table, matrix: np.ndarray, skip: int, lines: list[int], last_line: int | None
) -> tuple[np.ndarray, list[int]]:
    """Take empty cells for zeros, and put back the rows that had nothing else."""
    for row, values in enumerate(table):
        for cell in {cell.strip() for cell in set(values[skip:])}:
            if cell and cell.lower() in MISSING:
                raise table.error(row, f"{cell!r} marks an unknown entry; write 0 or nothing for no edge")
    matrix = np.where(np.isnan(matrix), 0, matrix)
    width, top = matrix.shape[1], 1 + any(table.columns)
    if len(matrix) < width and not skip and not table.preamble and last_line == top + width - 1:
        whole = np.zeros((width, width))
        whole[np.array(lines) - top] = matrix
        return whole, list(range(top, top + width))
    return matrix, lines


def _not_square(source: str, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"{source} has the shape {shape}, which is not square; "
        "give each cell one row and one column, or head an edge list with pre,post"
    )


def matrix_graph(
    source: str, values: Any, labels: Sequence[Hashable] = (), place: Callable[[int], str] = "row {}".format
) -> nx.DiGraph:
    """Build the graph of a dense or sparse matrix. Unless all entries are 0 or 1, they are the weights."""
    sparse = hasattr(values, "tocoo")
    matrix = values if sparse else as_numbers(source, values)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise _not_square(source, matrix.shape)
    cells.check_limits(source, matrix.shape[0], int(np.count_nonzero(matrix.data if sparse else matrix)))
    nodes = list(labels or range(matrix.shape[0]))
    if len(set(nodes)) < len(nodes) or "" in nodes:
        raise InputError(f"{source} has a repeated or empty label; give each cell its own")
    pre, post, weights = _sparse_entries(source, matrix) if sparse else (*np.nonzero(matrix), matrix[matrix != 0])
    for wrong, problem in [
        (~np.isfinite(weights) | (weights < 0), "is negative or not finite; write 0 for no edge"),
        (pre == post, "is a self-loop; set the diagonal to 0"),
    ]:
        if wrong.any():
            i, j = int(pre[wrong][0]), int(post[wrong][0])
            raise InputError(f"{source}, {place(i)}: the entry for {nodes[i]!r} -> {nodes[j]!r} {problem}")
    graph = nx.empty_graph(cells.in_order({node: node for node in nodes}), create_using=nx.DiGraph)
    edges = zip(map(nodes.__getitem__, pre.tolist()), map(nodes.__getitem__, post.tolist()), strict=True)
    if (weights == 1).all():
        graph.add_edges_from(edges)
    else:
        graph.add_weighted_edges_from((*edge, w) for edge, w in zip(edges, weights.astype(float).tolist(), strict=True))
    return graph


def _sparse_entries(source: str, matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    as_numbers(source, matrix.dtype.type(0))
    try:
        if hasattr(matrix, "check_format"):  # SciPy trusts the indices, and would crash on damaged ones
            matrix.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"{source} holds a damaged sparse matrix ({error}); save it again") from None
    entries = matrix.astype(float).tocsr().sorted_indices().tocoo()
    kept = entries.data != 0
    return entries.row[kept], entries.col[kept], entries.data[kept]
