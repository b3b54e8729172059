import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

from pnneuron.errors import InputError
from pnneuron.io.graphs.reader import graph_summary, read_graph, read_nucleus

EDGES = [(0, 1), (0, 4), (1, 2), (1, 5), (2, 3), (2, 4), (3, 0), (3, 5)]
WEIGHTS = [0.5 + i for i in range(8)]
NAMES = ["P0", "P1", "P2", "P3", "R4", "R5"]
MATRIX = sparse.coo_array((WEIGHTS, tuple(zip(*EDGES, strict=True))), (6, 6)).toarray()


@pytest.fixture
def write(tmp_path):
    def write(content, name="graph.txt"):
        (tmp_path / name).write_text(content)
        return tmp_path / name

    return write


def assert_is_nucleus(graph, nodes=range(6), weighted=True):
    assert list(graph) == list(nodes)
    assert [name for _, name in graph.nodes(data="population")] == ["pacemaker"] * 4 + ["relay"] * 2
    np.testing.assert_array_equal(nx.to_numpy_array(graph), MATRIX if weighted else MATRIX > 0)


LISTS = {
    "ours": ("pre,post,weight", "{a},{b},{w}"),
    "swapped": ("junctions from pre to post\nWEIGHT;Post;Pre", "{w};{b};{a}"),
    "networkx": ("", "{a} {b} {{'weight': np.float64({w}), 'colour': 'red, dark'}}"),
    "networkx, no data": ("# a comment", "{a} {b} {{}}"),
    "igraph": ("", "{a} {b}"),
    "ncol": ("", "{a} {b} {w}"),
    "gephi": ("Source,Target,Type,Id,Label,Weight", "{a},{b},Directed,{i},,{w}"),
    "cytoscape": ('"SUID","interaction","shared name","weight"', '"{i}","pp","{a} (interacts with) {b}","{w}"'),
    "sif": ("", "{a}\tpp\t{b}"),
    "write.csv": ('"","from","to","weight"', '"{i}","{a}","{b}",{w}'),
    "write.table": ('"from" "to" "weight"', '"{i}" "{a}" "{b}" {w}'),
    "as_edgelist": ('"","V1","V2"', '"{i}",{a},{b}'),
    "writetable": ("EndNodes_1,EndNodes_2,Weight", "{a},{b},{w}"),
    "triplets": ("i,j,value", "{a},{b},{w}"),
}


@pytest.mark.parametrize("layout", LISTS)
@pytest.mark.parametrize("nodes", [range(6), range(1, 7), NAMES, [f"c{i}" for i in range(7, 13)], range(101, 113, 2)])
def test_edge_lists(write, layout, nodes):
    header, row = LISTS[layout]
    rows = [row.format(a=nodes[a], b=nodes[b], w=WEIGHTS[i], i=i + 1) for i, (a, b) in enumerate(EDGES)]
    path = write("\n".join([header, *rows]).strip())
    for counts in ({}, {"n_relay": 2}):
        assert_is_nucleus(read_graph(path, n_pacemaker=4, **counts), nodes, "{w}" in row)


def test_numbering(write):
    path = write("pre,post\n1,2\n2,4\n")
    graph = read_graph(path, n_pacemaker=3, n_relay=1)
    assert list(graph) == [1, 2, 3, 4] and "numbered from 1" in graph_summary(path, graph)["assumed"][0]
    with pytest.raises(InputError, match="`first_cell=0`"):
        read_graph(path, n_pacemaker=3, n_relay=2)
    for first in (0, 1):
        assert list(read_graph(path, n_pacemaker=3, n_relay=2, first_cell=first)) == list(range(first, first + 5))
    assert len(read_graph(write("pre,post"), n_pacemaker=2, n_relay=1)) == 3
    assert list(read_graph(write("1 2 0.5\n2 1 1\n1 3 1\n4 4 0")).edges) == [(1, 2), (1, 3), (2, 1)]


def test_populations_come_from_the_file_before_the_order(write):
    for content in ["from,to\nr1,pm2\n", "from,to,From type,to_population\na,b,Relay,Pacemaker\n"]:
        graph = read_nucleus(write(content), None, None, None)
        assert [graph.nodes[node]["population"] for node in next(iter(graph.edges))] == ["relay", "pacemaker"]
    with pytest.raises(InputError, match="1 pacemaker cells, but `n_pacemaker` says 2"):
        read_graph(write(content), n_pacemaker=2)
    with pytest.raises(InputError, match="the relays would be small"):
        read_graph(write("from,to\nsmall,large\n"), n_pacemaker=1)
    with pytest.raises(InputError, match="give `n_pacemaker`"):
        read_nucleus(write("from,to\na,b\n"), None, None, None)


def test_undirected_and_lone_cells(write):
    assert not read_graph(write("Source,Target,Type\n0,1,Undirected\n")).is_directed()
    for a, b, c, d in ("abcd", (1, 2, 3, 4)):
        graph = read_graph(write(f"{a} gap {b} {c}\n{d}\n", "a.sif"))
        assert (list(graph), list(graph.edges)) == ([a, b, c, d], [(a, b), (a, c)])


def test_matrices(tmp_path):
    pytest.importorskip("openpyxl")
    frame = pd.DataFrame(MATRIX, NAMES, NAMES)
    np.save(tmp_path / "edges.npy", np.c_[EDGES, WEIGHTS])
    np.savez(tmp_path / "dense.npz", adjacency=MATRIX)
    sparse.save_npz(tmp_path / "sparse.npz", sparse.csc_array(MATRIX))
    savemat(tmp_path / "dense.mat", {"net": {"A": MATRIX, "n": 6}, "position": np.ones((6, 2))})
    savemat(tmp_path / "sparse.mat", {"A": sparse.csc_array(MATRIX)})
    savemat(tmp_path / "lists.mat", {"s": np.array(EDGES)[:, 0], "t": np.array(EDGES)[:, 1], "weights": WEIGHTS})
    frame.where(frame > 0).to_csv(tmp_path / "blank.csv", header=False, index=False)
    savemat(tmp_path / "named.mat", {"A": MATRIX, "cells": np.array(NAMES, dtype=object)})
    frame.where(frame > 0).to_csv(tmp_path / "named blank.csv")
    frame.where(frame > 0).to_csv(tmp_path / "named header.csv", index=False)
    frame.where(frame > 0).to_excel(tmp_path / "named.xlsx")
    frame.to_csv(tmp_path / "named by R.txt", sep=" ", index_label=False, quoting=2)
    for path in tmp_path.iterdir():
        assert_is_nucleus(read_graph(path, n_pacemaker=4), NAMES if "named" in path.name else range(6))
    assert_is_nucleus(read_graph(frame, n_relay=2), NAMES)
    assert_is_nucleus(read_graph(sparse.csr_matrix(MATRIX), n_relay=2))


def test_a_sparse_matrix_in_a_v73_mat_file(tmp_path):
    matrix = sparse.csc_array(MATRIX)
    with pytest.importorskip("h5py").File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["A/data"], file["A/ir"], file["A/jc"] = matrix.data, matrix.indices, matrix.indptr
        file["A"].attrs["MATLAB_sparse"] = 6
    with (tmp_path / "a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert_is_nucleus(read_graph(tmp_path / "a.mat", n_pacemaker=4))


def test_variables_in_doubt(tmp_path):
    savemat(tmp_path / "a.mat", {"A": MATRIX > 0, "W": MATRIX})
    with pytest.raises(InputError, match="several matrices, A, W"):
        read_graph(tmp_path / "a.mat")
    np.savez(tmp_path / "a.npz", format="csr", shape=[2, 2], data=[1], indices=[10**6], indptr=[0, 1, 1])
    with pytest.raises(InputError, match="damaged sparse matrix"):
        read_graph(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1\n\n0,1", "line 4: the edge 0 -> 1 is a duplicate of line 2"),
        ("0,1\n2,2", "line 3: cell 2 is joined to itself"),
        ("0,3", "line 2: cell 3 is out of range; number the cells 0 to 2"),
        ("-1,2", "line 2: cell -1 is out of range"),
        ("0,1\nO,2", "line 3: 'O' in column pre"),
        ("a,b\nA,c", "line 3: 'A' and 'a' differ only in case"),
        ("a,b\nb,NA", "line 3: 'NA' stands among names"),
    ],
)
def test_bad_edges_are_named_with_their_line(write, rows, message):
    with pytest.raises(InputError, match=message):
        read_graph(write("pre,post\n" + rows), n_pacemaker=2, n_relay=1)


def test_limits_come_before_building(write, monkeypatch):
    for module in ("cells", "reader"):
        monkeypatch.setattr(f"pnneuron.io.graphs.{module}.MAX_JUNCTIONS", 7)
    monkeypatch.setattr(nx.DiGraph, "__init__", lambda *_: pytest.fail("a graph was built"))
    many = "pre,post\n" + "0,1\n" * 300
    for source in (MATRIX, sparse.csr_array(MATRIX), np.array(EDGES), write(many), write(many[:49], "few.csv")):
        with pytest.raises(InputError, match="past the limit of 7"):
            read_graph(source)


@pytest.mark.parametrize("data", ["{}", "{'weight': 0.5}", "{'weight': 0.5, 'kind': 2}"])
def test_long_lists_take_shortcuts_to_the_same_graph(write, monkeypatch, data):
    path = write("".join(f"c{i} c{i + 1} {data}\n" for i in range(30)))
    graph = read_graph(path)
    monkeypatch.setattr("pnneuron.io.graphs.reader.MAX_CELLS", 5)
    monkeypatch.setattr("pnneuron.io.graphs.reader.BLOCK", 100)
    assert read_graph(path).adj == graph.adj
    monkeypatch.setattr("pnneuron.io.graphs.cells.MAX_CELLS", 5)
    with pytest.raises(InputError, match="has 12 cells or more"):
        read_graph(write("from,to\n" + "".join(f"c{i},c{i + 1}\n" for i in range(10, 99))))


def graphml(keys, nodes, edges):
    head = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    return f'{head}{keys}<graph edgedefault="directed">{nodes}{edges}</graph></graphml>'


@pytest.mark.parametrize("nodes", [range(1, 7), [f"c{i}" for i in range(7, 13)]])
def test_graphml_is_ordered_by_its_numbers(tmp_path, nodes):
    graph = nx.DiGraph((nodes[a], nodes[b], {"Weight": str(w)}) for (a, b), w in zip(EDGES, WEIGHTS, strict=True))
    nx.write_graphml(graph, tmp_path / "a.graphml")
    assert_is_nucleus(read_graph(tmp_path / "a.graphml", n_pacemaker=4, n_relay=2), nodes)


def test_graphml_attributes_in_any_case_and_their_defaults(write):
    keys = (
        '<key id="p" for="node" attr.name="Population" attr.type="string"><default>Pacemaker</default></key>'
        '<key id="l" for="node" attr.name="Label" attr.type="string"/>'
        '<key id="w" attr.name="WEIGHT" attr.type="double"><default>0.5</default></key>'
    )
    nodes = '<node id="n0"><data key="p">RELAY</data><data key="l">x</data></node>'
    nodes += '<node id="n1"><data key="l">y</data></node>'
    graph = read_graph(write(graphml(keys, nodes, '<edge source="n1" target="n0"/>')), n_pacemaker=1)
    assert [(data["name"], data["population"]) for data in graph.nodes.values()] == [("x", "relay"), ("y", "pacemaker")]
    assert list(graph.edges(data="weight")) == [("n1", "n0", 0.5)]


@pytest.mark.parametrize("seed", range(6))
def test_every_format_gives_the_same_graph(tmp_path, seed):
    graph = nx.gnp_random_graph(3 + seed, 0.4, seed=seed, directed=True)
    graph.add_edge(0, 2 + seed)
    matrix = nx.to_numpy_array(graph, dtype=int)
    nx.write_graphml(graph, tmp_path / "graph.xml")
    nx.to_pandas_edgelist(graph, "pre", "post").to_csv(tmp_path / "edges.csv")
    np.save(tmp_path / "matrix.npy", matrix)
    np.savetxt(tmp_path / "spaces.txt", matrix)
    frame = pd.DataFrame(matrix)
    frame.to_csv(tmp_path / "labels.csv")
    frame.to_csv(tmp_path / "corner.csv", index_label="cell")
    frame.to_csv(tmp_path / "header.csv", index=False)
    for read in [read_graph(matrix), *map(read_graph, tmp_path.iterdir())]:
        assert list(read) == list(graph) and read.adj == graph.adj


@pytest.mark.parametrize("content", [",a,b\na,0,2.5\nb,1,0", "a;b\n0;2,5\n1;0", "a,0,2.5\nb,1,0"])
def test_labels_and_weights(tmp_path, content):
    (tmp_path / "m.csv").write_text(content)
    assert list(read_graph(tmp_path / "m.csv").edges(data="weight")) == [("a", "b", 2.5), ("b", "a", 1)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,0\n0,0,1", "not square"),
        ("0,1,0,1\n0,2,0,1", "pre,post"),
        ("left,right\na,b\nb,c", "no header such as pre,post"),
        (",a,b\na,0,NA\nb,1,0", "line 2: 'NA' marks an unknown entry"),
        ("pre,post,Conductance (nS)\n0,1,5", "name it weight"),
        ("pre,post,weight\n0,1,-5", "line 2: the weight is negative"),
        ("source,target,type\n0,1,Directed\n1,2,Undirected", "line 3: directed and undirected"),
        ("source,target,type\n0,1,Directed\n1,2,Mutual", "line 3: the type 'mutual' is neither"),
        ("#a.py\n# GMT Mon\n#\n0 1 4\n1 2 5\n", "NetworkX adjacency list.*GraphML"),
        ("graph [\n  directed 1\n]", "is GML"),
        ("*Vertices 2\n*Arcs\n1 2", "Pajek"),
        ('<?xml version="1.0"?><gexf/>', "is GEXF"),
        (graphml("", '<node id="a"/>', '<edge source="a" target="b"/>'), "undeclared node 'b'"),
        (graphml("", '<node id="a"/><node id="a"/>', ""), "'a' again"),
        (graphml("<graph/>", '<node id="a"/>', ""), "several graphs"),
        ("0,1\n0,1", "line 2.*self-loop"),
        ("0,-1\n0,0", "line 1.*negative"),
        (",a,b\nb,0,1\na,1,0", "line 2: row 'b' faces column 'a'"),
        ("a,a\n0,1\n1,0", "repeated"),
        ("pre,pots\n0,1\n1,0", "did you mean"),
        ("pre,post\n", "no edges"),
        ("pre,post\n0,99999999999", "out of range"),
        ("<graphml><graph>", "cannot be read as GraphML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "entities"),
    ],
)
def test_bad_graphs(tmp_path, content, message):
    (tmp_path / "g").write_text(content)
    with pytest.raises(InputError, match=message):
        read_graph(tmp_path / "g")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1"])
def test_graphml_keeps_attributes_and_undirected_edges(tmp_path, encoding):
    graph = nx.Graph([("a", "é", {"weight": 2.0})], node_default={"population": "pacemaker"})
    graph.nodes["é"]["population"] = "relay"
    nx.write_graphml(graph, tmp_path / "g.graphml", encoding=encoding)
    read = read_graph(tmp_path / "g.graphml")
    assert dict(read.nodes(data="population")) == {"a": "pacemaker", "é": "relay"}
    assert list(read.edges(data="weight")) == [("a", "é", 2)]
    assert not read.is_directed()


@pytest.mark.parametrize(
    ("edges", "message"),
    [([(0, 1, {"Conductance": 2.0})], "name it weight"), ([(0, 1), (0, 1)], "duplicate"), ([(0, 0)], "self-loop")],
)
def test_graphml_refuses_what_an_edge_list_refuses(tmp_path, edges, message):
    nx.write_graphml(nx.MultiDiGraph(edges), tmp_path / "g.graphml")
    with pytest.raises(InputError, match=message):
        read_graph(tmp_path / "g.graphml")


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as writer:
        for name, columns in sheets.items():
            pd.DataFrame(columns).to_excel(writer, sheet_name=name, index=False)
    return path


def test_a_sheet_of_nodes_gives_the_populations_and_other_sheets_are_named(tmp_path):
    pytest.importorskip("openpyxl")
    edges, nodes = {"Source": [2, 3], "Target": [3, 1]}, {"Id": [1, 2, 3], "Type": ["relay", "pacemaker", "pacemaker"]}
    graph = read_graph(workbook(tmp_path / "g.xlsx", nodes=nodes, edges=edges, notes={"by": ["rig 2"]}), n_pacemaker=2)
    assert dict(graph.nodes(data="population")) == {1: "relay", 2: "pacemaker", 3: "pacemaker"}
    assert "'edges' was read, and these were not: 'notes'" in graph.graph["assumed"]
    with pytest.raises(InputError, match="sheet 'nodes' gives populations, but not for the graph's cells"):
        read_graph(workbook(tmp_path / "g.xlsx", nodes=nodes | {"Id": [0, 1, 2]}, edges=edges))


def test_too_many_cells_are_refused_before_the_rest_is_read(tmp_path, write, monkeypatch):
    pytest.importorskip("openpyxl")
    book = workbook(tmp_path / "g.xlsx", edges={"id": list("uvw"), "from": list("abc"), "to": list("bcd")})
    monkeypatch.setattr("pnneuron.io.graphs.cells.MAX_CELLS", 4)
    assert len(read_graph(book)) == 4
    monkeypatch.setattr("pnneuron.io.graphs.cells.MAX_CELLS", 3)
    monkeypatch.delattr("pnneuron.io.tables.reader.read_sheets")
    sif, dicts = write("a pp b c d\nflawed pp", "g.sif"), write("a b {'x': 1}\nc d {'x': 1}\nflawed")
    for path in (book, sif, dicts):
        with pytest.raises(InputError, match="4 cells or more"):
            read_graph(path)


def test_graphml_takes_labels_for_names_and_any_attribute_of_pacemakers_and_relays(tmp_path):
    graph = nx.DiGraph([("n0", "n1")])
    nx.set_node_attributes(graph, {"n0": {"Label": "big", "Kind": "Relay"}, "n1": {"Label": "small", "Kind": "PM"}})
    nx.write_graphml(graph, tmp_path / "g.graphml")
    read = read_graph(tmp_path / "g.graphml", n_pacemaker=1)
    assert {data["name"]: data["population"] for data in read.nodes.values()} == {"big": "relay", "small": "pacemaker"}


def test_graphml_attributes_that_give_different_populations_are_refused(tmp_path):
    graph = nx.DiGraph([("a", "b")])
    nx.set_node_attributes(graph, {"a": {"kind": "pacemaker", "side": "R"}, "b": {"kind": "relay", "side": "R"}})
    nx.write_graphml(graph, tmp_path / "g.graphml")
    with pytest.raises(InputError, match="kind, side give different populations"):
        read_graph(tmp_path / "g.graphml")


def test_names_beside_a_matrix_order_its_cells_as_a_tables_labels_do(tmp_path):
    names = [f"c{i}" for i in range(7, 13)]
    np.savez(tmp_path / "g.npz", adjacency=MATRIX[::-1, ::-1], names=names[::-1])
    assert_is_nucleus(read_graph(tmp_path / "g.npz", n_pacemaker=4), names)


def test_no_vector_beside_an_edge_list_is_left_out_unsaid(tmp_path):
    pre, post = np.transpose(EDGES)
    np.savez(tmp_path / "g.npz", pre=pre, post=post, weight=WEIGHTS[1:])
    with pytest.raises(InputError, match="pre, post, weight differ in length"):
        read_graph(tmp_path / "g.npz")
    np.savez(tmp_path / "g.npz", pre=pre, post=post, weight=WEIGHTS, population=["relay"] * 2 + ["pacemaker"] * 4)
    assert read_graph(tmp_path / "g.npz").graph["assumed"] == "these variables were not used: population"
