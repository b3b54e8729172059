"""What import-linter cannot hold: it leaves out imports that serve only annotations."""

import ast
import re
from pathlib import Path

import networkx as nx

PACKAGE = Path(__file__).parents[1] / "pnneuron"
TREES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_text("utf-8")
    )
    for file in PACKAGE.rglob("*.py")
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


def test_no_files_import_each_other_in_a_circle_not_even_for_annotations_or_within_functions():
    graph = nx.DiGraph((name, other) for name, tree in TREES.items() for other in imported(tree) if other in TREES)
    assert graph.has_edge("pnneuron.model.result", "pnneuron.model.network")
    assert [sorted(part) for part in nx.strongly_connected_components(graph) if len(part) > 1] == []


def test_only_the_command_line_has_flags_in_its_messages():
    found = {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and re.search(r"(?<!xcode-select )(?<![\w-])--[a-z]{2}", str(node.value))
    }
    assert found and sorted(name for name in found if not name.startswith("pnneuron.cli")) == []
