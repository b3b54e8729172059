"""GraphML: NetworkX reads it, after a look for what it would pass over."""

import io
import math
import re
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from pnneuron.errors import InputError
from pnneuron.io.graphs import cells
from pnneuron.io.tables.table import NUMBER
from pnneuron.io.text import PathLike, parsing, read_bytes, read_text

_MEANINGFUL = ("population", "cell", "name", "label", "weight", "junction")


def read_graphml(path: PathLike) -> nx.Graph:
    """Read a GraphML file with its attributes and their defaults. Nodes are integers if all their ids are."""
    with parsing(path, "GraphML"):
        text = _xml_text(path)
        if "<!ENTITY" in text:
            raise InputError(f"{path} defines XML entities, which GraphML does not use; export it again")
        cells.check_limits(path, text.count("<node "), text.count("<edge "))
        root = ElementTree.fromstring(text)
        _check_structure(path, root)
        read = nx.read_graphml(io.BytesIO(text.encode()), force_multigraph=True)
        defaults = {kind: _defaults(root, kind) | read.graph.get(f"{kind}_default", {}) for kind in ("node", "edge")}
    if not read:
        raise InputError(f"{path} has no nodes; check that it is the right file")
    graph = nx.DiGraph() if read.is_directed() else nx.Graph()
    ids = dict(zip(read, cells.as_nodes(list(read)), strict=True))
    nodes = {ids[node]: _attributes(path, defaults["node"], data) for node, data in read.nodes(data=True)}
    _name_nodes(path, nodes)
    numbered = set(nodes) == set(range(len(nodes)))
    names = {node: data.get("name", node) for node, data in nodes.items()}
    order = range(len(nodes)) if numbered else cells.in_order(names)
    graph.add_nodes_from((node, nodes[node]) for node in order)
    for pre, post, data in read.edges(data=True):
        if pre == post:
            raise InputError(f"{path}: node {pre!r} is joined to itself; delete this self-loop")
        if graph.has_edge(ids[pre], ids[post]):
            raise InputError(f"{path}: the edge {pre!r} -> {post!r} has a duplicate; keep one")
        data = _attributes(path, defaults["edge"], data)
        if "weight" in data:
            data["weight"] = _weight(path, pre, post, data["weight"])
        graph.add_edges_from([(ids[pre], ids[post], data)])
    if unused := sorted({name for *_, data in graph.edges(data=True) for name in data} - {*_MEANINGFUL, "id"}):
        weighted = bool(nx.get_edge_attributes(graph, "weight"))
        for name in unused:
            if not weighted and any(NUMBER.fullmatch(str(x)) for x in nx.get_edge_attributes(graph, name).values()):
                cells.refuse_other_weight(name, f"{path} gives its edges the attribute")
        cells.note(graph, f"these attributes of the edges were not used: {cells.some(unused)}")
    return graph


def _xml_text(path: PathLike) -> str:
    """Decode XML and drop its declaration, which editors leave stale when they change the encoding."""
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", read_bytes(path, first=200), re.I)
    text = read_bytes(path).decode(declared[1].decode()) if declared else read_text(path)
    return re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)


def _check_structure(path: PathLike, root: ElementTree.Element) -> None:
    if len(root.findall(".//{*}graph")) > 1:
        raise InputError(f"{path} holds several graphs, or groups of nodes; export one graph, without groups")
    declared = set()
    for name in (node.get("id") for node in root.iterfind(".//{*}node")):
        if name is None or name in declared:
            raise InputError(
                f"{path} has a node whose id is {f'{name!r} again' if name else 'missing'}; give each its own"
            )
        declared.add(name)
    for edge in root.iterfind(".//{*}edge"):
        if absent := [name for name in (edge.get("source"), edge.get("target")) if name not in declared]:
            raise InputError(
                f"{path}: an edge leads to the undeclared node {absent[0]!r}; declare it, or correct the edge"
            )


def _defaults(root: ElementTree.Element, kind: str) -> dict[str, Any]:
    """Return the defaults of keys that are declared for all elements, which NetworkX leaves out."""
    found = {}
    for key in root.iterfind("{*}key"):
        name, default = key.get("attr.name", ""), key.findtext("{*}default")
        applies = name.lower() in (("weight", "junction") if kind == "edge" else ("population", "cell"))
        if key.get("for", "all") == "all" and default is not None and applies:
            found[name] = default.strip()
    return found


def _attributes(path: PathLike, defaults: dict[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    """Merge an element's attributes with the defaults. Those that mean something here lose their letter case."""
    merged: dict[str, Any] = {}
    for given in (defaults, stated):
        found: dict[str, Any] = {}
        for name, value in given.items():
            if (key := str(name).strip().lower()) in _MEANINGFUL:
                name, value = key, value.strip() if isinstance(value, str) else value
            if name in found and found[name] != value and name not in ("name", "label"):
                raise InputError(f"{path} gives {name} twice, in different letter cases; keep one")
            found[name] = value
        merged |= {name: value for name, value in found.items() if value != "" or name not in _MEANINGFUL}
    return merged


def _name_nodes(path: PathLike, nodes: dict[Any, dict[str, Any]]) -> None:
    """Take Gephi's and yEd's labels for names, and any attribute that says pacemaker or relay for the population."""
    everyone = list(nodes.values())
    labels = [data.get("label") for data in everyone]
    if None not in labels and len(set(labels)) == len(labels) and not any("name" in data for data in everyone):
        for data, label in zip(everyone, labels, strict=True):
            data["name"] = label
    if any("population" in data for data in everyone):
        return
    keys = sorted(everyone[0].keys() - {"name", "label"}, key=str)
    read = {key: tuple(cells.population_of(data.get(key, "")) for data in everyone) for key in keys}
    stated = {key: populations for key, populations in read.items() if all(populations)}
    if len(set(stated.values())) > 1:
        raise InputError(
            f"{path}: the attributes {cells.some(stated)} give different populations; name the right one population"
        )
    for populations in stated.values():
        for data, population in zip(everyone, populations, strict=True):
            data["population"] = population


def _weight(path: PathLike, pre: str, post: str, value: Any) -> float:
    try:
        weight = float(value)
    except (ValueError, OverflowError):
        weight = math.nan
    if not 0 <= weight < math.inf:
        raise InputError(f"{path}: the edge {pre!r} -> {post!r} has the weight {value!r}; write a number, 0 or more")
    return weight
