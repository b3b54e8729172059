"""The one reader of users' graphs: edge lists, adjacency matrices and GraphML."""

import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from pnneuron.errors import InputError, check_count, unknown
from pnneuron.io import formats
from pnneuron.io.arrays import Variables, as_numbers, read_npy, read_variables, texts
from pnneuron.io.graphs import cells, edge_lists, matrices
from pnneuron.io.graphs.edge_lists import Numbering, edge_graph
from pnneuron.io.graphs.graphml import read_graphml
from pnneuron.io.tables import reader as table_reader
from pnneuron.io.tables.reader import NoNumbersError, find_table, header_above_numbers
from pnneuron.io.tables.table import BLOCK, Table, column_key, rows_table
from pnneuron.io.text import PathLike, expanded, parsing, read_text
from pnneuron.limits import MAX_CELLS, MAX_JUNCTIONS

_LISTED = "GraphML, SIF, or an edge list or adjacency matrix as text, xlsx, MAT, npy or npz"
_COLUMNS = ["pre", "post", "weight"]
_FINDERS = (
    matrices.labelled_header,
    edge_lists.edge_header,
    matrices.blank_for_zero,
    edge_lists.bare_names,
    header_above_numbers,
)


def read_graph(
    path: PathLike | ArrayLike,
    *,
    n_pacemaker: int | None = None,
    n_relay: int | None = None,
    first_cell: int | None = None,
) -> nx.Graph:
    """Read GraphML, an edge list or an adjacency matrix, whichever the file holds.

    Parameters
    ----------
    path : path, or a dense or sparse matrix
        The entry in row i, column j of a matrix is the edge from cell i to cell j.
    n_pacemaker, n_relay : int, optional
        With either, every node gets its ``population``, as `ilies_network` needs: the one that the file states,
        else the one that its name tells (``P1``, ``relay2``), and else the first `n_pacemaker` are pacemakers.
        With both, an edge list may leave out cells that have no junction.
    first_cell : {0, 1}, optional
        The number of an edge list's first cell. By default 1, unless a cell 0 occurs.

    Returns
    -------
    networkx.DiGraph, or a Graph if the file says that it is undirected
        Nodes keep the file's names or numbers, and are in the order of the cells that they become. Edges run from
        the presynaptic to the postsynaptic cell, with a ``weight`` if the file has one. ``graph.graph["assumed"]``
        has a line for each thing that was inferred or not used, if there is any.
    """
    given = {"`n_pacemaker`": n_pacemaker, "`n_relay`": n_relay}
    counts, count = [check_count(name, n) for name, n in given.items() if n is not None], None
    if len(counts) == 2:
        count = check_count("`n_pacemaker` plus `n_relay`", sum(counts), at_least=1)
        cells.check_limits("`n_pacemaker` with `n_relay`", count)
    numbering = Numbering(count, None if first_cell is None else check_count("`first_cell`", first_cell, at_most=1))
    if isinstance(path, str | os.PathLike):
        source, graph = str(path), _from_file(expanded(path), numbering)
    else:
        source, graph = "the matrix", _from_array("the matrix", path, numbering)
    if counts:
        cells.label_populations(source, graph, n_pacemaker, n_relay)
    return graph


def read_nucleus(path: PathLike, n_pacemaker: int | None, n_relay: int | None, first_cell: int | None) -> nx.Graph:
    """Read a graph whose every node has its population, which the file may give without any count."""
    graph = read_graph(path, n_pacemaker=n_pacemaker, n_relay=n_relay, first_cell=first_cell)
    if n_pacemaker is None and n_relay is None:
        cells.label_populations(path, graph, None, None)
    return graph


def graph_summary(path: PathLike, graph: nx.Graph) -> dict[str, Any]:
    """Return what was taken from a file, for a command's summary."""
    weights = [weight for *_, weight in graph.edges(data="weight") if weight is not None]
    return {
        "file": str(path),
        "cells": dict(Counter(str(name) for _, name in graph.nodes(data="population", default="all"))),
        "junctions": graph.number_of_edges(),
        "weights": [min(weights), max(weights)] if weights else None,
        "assumed": graph.graph.get("assumed", "").splitlines(),
    }


def _from_file(path: PathLike, numbering: Numbering) -> nx.Graph:
    source, kind = str(path), formats.identify(path)
    if kind == formats.GRAPHML:
        return read_graphml(path)
    if kind == formats.NPY:
        return _from_array(source, read_npy(path), numbering)
    if kind in formats.VARIABLES:
        return _from_variables(source, read_variables(path, kind), numbering)
    if kind == formats.XLSX:
        return _from_workbook(path, numbering)
    if kind != formats.TEXT:
        raise formats.not_read(path, kind, "a graph", _LISTED)
    text = read_text(path, strict=False)
    lines = text.count("\n") + (not text.endswith("\n"))
    if lines > MAX_JUNCTIONS:  # less blank lines, comments, and whatever may stand above the header
        cells.check_limits(path, junctions=lines - len(re.findall(r"\n(?=[\n#\s,;])", text)) - 200)
    if lines > MAX_CELLS:
        text = edge_lists.without_plain_dicts(text)
        _check_first_cells(path, text)
    if (listed := edge_lists.listed_edges(source, text)) is not None:
        return edge_graph(listed, numbering)
    try:
        table = find_table(path, text, _FINDERS)
    except NoNumbersError:
        raise InputError(f"{path} holds no matrix, and no header such as pre,post over an edge list; add one") from None
    return _from_table(table, numbering, lines)


def _check_first_cells(path: PathLike, text: str) -> None:
    """Count the cells at the start of a long edge list, so that too many are refused before the rest is parsed."""
    if len(text) < 2 * BLOCK:
        return
    names = set()
    with suppress(InputError):  # reading the whole file will name any flaw
        table = find_table(path, text[: text.rfind("\n", 0, BLOCK)], _FINDERS)
        ends = edge_lists.end_columns(table.columns) or ()
        names = {row[end] for row in table for end in ends} if ends and not table.is_numeric(ends[0]) else set()
    cells.check_limits(path, len(names))


def _from_workbook(path: PathLike, numbering: Numbering) -> nx.Graph:
    """Read the sheet that holds the graph, and any other that gives each cell's population."""
    for entries, names in table_reader.sheet_sizes(path, edge_lists.end_columns):
        cells.check_limits(path, names, entries)
    sheets = table_reader.read_sheets(path)
    table = find_table(path, sheets, _FINDERS)
    graph, read = _from_table(table, numbering, None), [table.sheet]
    for name, rows in sheets.items():
        if name != table.sheet and cells.take_populations(f"{path}, sheet {name!r}", graph, [row for _, row in rows]):
            read.append(name)
    for sentence in table_reader.unread_sheets(sheets, read):
        cells.note(graph, sentence)
    return graph


def _from_table(table: Table, numbering: Numbering, last_line: int | None) -> nx.Graph:
    keys, width = [edge_lists.end_word(name) for name in table.columns[:100]], len(table.columns)
    if not any(table.columns) and width in (2, 3) and not _is_small_matrix(table):
        graph = edge_graph(replace(table, columns=_COLUMNS[:width]), numbering)
        cells.note(graph, f"the columns were taken to be {', '.join(_COLUMNS[:width])}")
        return graph
    if edge_lists.is_edge_list(table) and not _is_small_matrix(table):
        return edge_graph(table, numbering)
    for known, absent in (("pre", "post"), ("post", "pre"), ("source", "target"), ("target", "source")):
        if known in keys and (width == 2 or len(table) not in (width, width - 1)):
            raise InputError(f"{table.source}: {unknown('column', absent, filter(None, table.columns))}")
    return matrices.table_graph(table, last_line)


def _is_small_matrix(table: Table) -> bool:
    """Tell a matrix of two or three cells from an edge list, where no header says which it is."""
    width = len(table.columns)
    if not 0 < len(table) <= 4 or width > 4 or edge_lists.has_sure_ends(table.columns):
        return False
    if not all(map(table.is_numeric, range(width))):
        return not any(table.columns) or (len(table) == width - 1 and table.text(0, missing=True) == table.columns[1:])
    labelled = int(any(table.columns) and not table.columns[0])
    values = np.array([table.numbers(i, missing=True) for i in range(labelled, width)]).T
    if values.shape == (4, 3) and values[0].tolist() == [0, 1, 2]:  # under the header that pandas writes
        values = values[1:]
    if values.shape[0] == values.shape[1] and not np.nan_to_num(values.diagonal()).any():
        return True
    # A damaged matrix is no edge list either.
    loops, doubles = (values[:, 0] == values[:, 1]).any(), len(np.unique(values[:, :2], axis=0)) < len(values)
    return len(values) <= values.shape[1] and bool(loops or doubles)


def _from_array(source: str, values: Any, numbering: Numbering) -> nx.Graph:
    """Take a square array for a matrix, and one of two or three columns for an edge list."""
    if hasattr(values, "tocoo"):
        return matrices.matrix_graph(source, values)
    if hasattr(values, "columns"):  # a DataFrame's labels mean what they do in its CSV file
        cells.check_limits(source, junctions=len(values))
        text = values.to_csv(index=not edge_lists.end_columns(list(map(str, values.columns))))
        return _from_table(find_table(source, text, _FINDERS), numbering, None)
    array = as_numbers(source, values)
    if array.ndim == 2 and len(array) == 2 and array.shape[1] > 3:
        array = array.T
    if array.ndim != 2 or array.shape[1] not in (2, 3) or len(array) == array.shape[1] or array.dtype == bool:
        return matrices.matrix_graph(source, array)
    return _from_columns(source, dict(zip(_COLUMNS, array.T, strict=False)), numbering)


def _from_columns(source: str, columns: dict[str, Any], numbering: Numbering) -> nx.Graph:
    cells.check_limits(source, junctions=max(map(len, columns.values())))
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(f"{source}: {cells.some(columns)} differ in length; give each one value for each edge")
    rows = zip(*(map(str, np.asarray(column).tolist()) for column in columns.values()), strict=True)
    return edge_graph(rows_table(source, list(columns), ((i, list(row)) for i, row in enumerate(rows, 1))), numbering)


def _from_variables(source: str, variables: Variables, numbering: Numbering) -> nx.Graph:
    """Find the one matrix or edge list among the variables, and any list of its cells' names or populations."""
    for value in variables.values():
        if isinstance(value, InputError):  # any of them might be the graph
            raise value
    if {"format", "shape", "data"} <= variables.keys():
        from scipy.sparse import load_npz

        with parsing(source, "a SciPy sparse matrix"):
            cells.check_limits(source, int(variables["shape"].max()))
            return matrices.matrix_graph(source, load_npz(source))
    arrays = {name: value for name, value in variables.items() if np.prod(getattr(value, "shape", ())) > 1}
    vectors = {name: x.ravel() for name, x in arrays.items() if isinstance(x, np.ndarray) and x.size == max(x.shape)}
    tables = {name: x for name, x in arrays.items() if name not in vectors and x.ndim == 2 and x.dtype.kind in "biuf"}
    found = [name for name, x in tables.items() if x.shape[0] == x.shape[1]]
    short = {name.rpartition(".")[2]: vector for name, vector in vectors.items()}
    if not found and (ends := edge_lists.end_columns(list(short))):
        return _from_vectors(source, short, ends, numbering)
    found = found or list(tables)
    if len(found) != 1:
        held = f"several matrices, {cells.some(found)}" if found else "no matrix (for a digraph G, save adjacency(G))"
        raise InputError(f"{source} holds {held}; save the adjacency matrix or the edge list alone")
    graph = _from_array(source, tables[found[0]], numbering)
    lists = {name: texts(x) for name, x in vectors.items() if len(texts(x)) == len(graph)}
    graph, used = _with_labels(source, graph, lists)
    if unused := [name for name in arrays if name not in (*found, *used)]:
        cells.note(graph, f"the graph is {found[0]}; these variables were not used: {cells.some(unused)}")
    return graph


def _from_vectors(source: str, vectors: Variables, ends: tuple[int, int], numbering: Numbering) -> nx.Graph:
    """Take the vectors that have a value for each edge as an edge list's columns. The weights must be such a one."""
    length, columns = len(list(vectors.values())[ends[0]]), {}
    for i, (name, vector) in enumerate(vectors.items()):
        if i in ends or len(vector) == length or edge_lists.WEIGHT.fullmatch(column_key(name)):
            columns[name] = vector
    graph = _from_columns(source, columns, numbering)
    if unused := [name for name in vectors if name not in columns]:
        cells.note(graph, f"these variables were not used: {cells.some(unused)}")
    return graph


def _with_labels(source: str, graph: nx.Graph, lists: dict[str, list[str]]) -> tuple[nx.Graph, list[str]]:
    """Take a list of distinct strings for the cells' names, and one of pacemakers and relays for their populations."""
    names = [name for name, labels in lists.items() if len(set(labels)) == len(labels) and all(labels)]
    kinds = [name for name, labels in lists.items() if name not in names and all(map(cells.population_of, labels))]
    if len(names) > 1 or len(kinds) > 1:
        raise InputError(f"{source} has several lists of the cells, {cells.some([*names, *kinds])}; keep one")
    for name in kinds:
        nx.set_node_attributes(
            graph, dict(zip(graph, map(cells.population_of, lists[name]), strict=True)), "population"
        )
    for name in names:
        named = nx.relabel_nodes(graph, dict(zip(graph, lists[name], strict=True)))
        graph = nx.empty_graph(cells.in_order({node: node for node in named}), create_using=type(named))
        graph.update(named)
    return graph, [*names, *kinds]
