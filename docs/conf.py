"""Sphinx settings for `make docs`. The sources are the repository's own Markdown files, notebooks and docstrings."""

from pygments.lexers import PythonLexer, TextLexer
from sphinx.application import Sphinx

import carbonplan

project = "carbonplan"
release = carbonplan.__version__
copyright = "2026 The carbonplan contributors"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "cases/README.md", "docs/*.md", "notebooks/*.ipynb"]
html_theme = "furo"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them
default_role = "py:obj"
autodoc_typehints = "none"
napoleon_use_ivar = True

_CONTENTS = {
    "Guide": ["docs/tutorial", "docs/rules", "docs/projects", "docs/after-the-plan", "docs/workflows", "notebooks/*"],
    "Reference": [
        *("docs/attributes", "docs/command-line", "docs/python", "docs/api"),
        *("docs/input-files", "docs/results", "cases/README"),
    ],
    "Methods": ["docs/accounting", "docs/formulations", "docs/benchmarks", "docs/limitations"],
    "Project": ["CHANGELOG", "docs/architecture"],
}


def _add_contents(_: Sphinx, page: str, source: list[str]) -> None:
    """The README is the front page. Its tables of contents are added here, as a code host would show them raw."""
    for caption, pages in _CONTENTS.items() if page == root_doc else ():
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", "", *pages, "```"])


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.add_lexer("snakemake", PythonLexer)
    app.connect("source-read", _add_contents)
