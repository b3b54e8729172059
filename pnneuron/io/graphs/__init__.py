"""Users' graphs."""

from pnneuron.io.graphs.reader import graph_summary, read_graph, read_nucleus

__all__ = ["graph_summary", "read_graph", "read_nucleus"]
