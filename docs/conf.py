"""The manual as a site. Its source folder is the repository's root, so the pages' links work there and as Markdown."""

import argparse
import textwrap
from pathlib import Path

import pnneuron
from pnneuron.cli import build_parser

project, release = "pnneuron", pnneuron.__version__
html_title, html_theme, html_show_copyright = "pnneuron", "furo", False
html_static_path = html_css_files = ["site.css"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
myst_heading_anchors = 3
# The notebooks hold their outputs, and CI runs them apart from this.
nb_execution_mode = "off"
default_role = "code"
autodoc_member_order = "bysource"
# The docstrings give the types.
autodoc_typehints, napoleon_use_ivar, napoleon_use_rtype = "none", True, False


def _reference(app: object, name: str, source: list[str]) -> None:
    """Give every public name its entry on the page of reference."""
    if name == "docs/reference":
        for public in sorted(pnneuron.__all__, key=str.lower):
            item = getattr(pnneuron, public)
            if isinstance(item, type):
                inherited = "" if issubclass(item, Exception) else "   :members:\n   :inherited-members:\n"
                source[0] += f"\n.. autoclass:: pnneuron.{public}\n{inherited}"
            elif callable(item):
                source[0] += f"\n.. autofunction:: pnneuron.{public}\n"


def _help_of(parser: argparse.ArgumentParser, depth: int = 0) -> str:
    """Return the help of a command and of those under it. A MODEL's options are the same under every command."""
    title = f"{parser.prog}\n{('-' if depth < 2 else '~') * len(parser.prog)}"
    text = f"\n{title}\n\n.. code-block:: text\n\n{textwrap.indent(parser.format_help(), '   ')}"
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            below = action.choices
            if "ilies" in below and parser.prog != "pnneuron simulate":
                below = {"apteronotus": below["apteronotus"]}
            text += "".join(_help_of(command, depth + 1) for command in below.values())
    return text


def _commands(app: object, name: str, source: list[str]) -> None:
    if name == "docs/commands":
        source[0] += _help_of(build_parser())


def _front_page(app: object, error: Exception | None) -> None:
    if error is None:
        Path(app.outdir, "index.html").write_text('<meta http-equiv="refresh" content="0; url=docs/index.html">\n')


def setup(app: object) -> None:
    app.connect("source-read", _reference)
    app.connect("source-read", _commands)
    app.connect("build-finished", _front_page)
