"""The docs' examples run, their links lead somewhere, and imports go one way."""

import ast
import doctest
import re
import shlex

import pytest
from grids import ROOT

import carbonplan as cp
from carbonplan.cli import main

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "cases/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [code for page in PAGES for code in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


@pytest.mark.parametrize("number", range(len(blocks("python"))))
@pytest.mark.slow
def test_python_examples(number, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(blocks("python")[number], namespace)
    assert namespace["result"].status == "optimal"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```console" in page.read_text()], ids=lambda page: page.name
)
@pytest.mark.slow
def test_command_line_examples_say_what_the_page_quotes(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    steps = r"`([\w/]+\.csv)`[^`]*:\n\n```csv\n([^`]*)```|```console\n([^`]*)```(?:\n\n> (.*))?"
    for file, table, commands, quoted in re.findall(steps, page.read_text()):
        if file:
            (tmp_path / file).parent.mkdir(exist_ok=True)
            (tmp_path / file).write_text(table)
        else:
            assert {main(shlex.split(line)[1:]) for line in commands.splitlines()} == {0}
            assert capsys.readouterr().out.startswith(quoted)


@pytest.mark.parametrize("function", [cp.optimize, cp.trace, cp.create_model, cp.marginal_emissions, cp.verify_ac])
@pytest.mark.slow
def test_docstring_examples(function):
    (example,) = doctest.DocTestFinder().find(function, globs={"cp": cp})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert failed == 0 < attempted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            assert re.search(rf"(?im)^#+ {anchor.replace('-', '[ -]')}$", target.read_text())


def test_each_layer_imports_only_from_those_above_it():
    layers = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text().partition("\n## ")[0])
    assert set(layers) == {file.parent.name for file in ROOT.glob("carbonplan/*/__init__.py")}
    for position, layer in enumerate(layers):
        for file in (ROOT / "carbonplan" / layer).rglob("*.py"):
            imports = [
                node.module for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            assert not {f"carbonplan.{below}" for below in layers[position + 1 :]} & {
                ".".join(name.split(".")[:2]) for name in imports
            }, file


def test_the_citation_is_for_this_version():
    assert f"\nversion: {cp.__version__}\n" in (ROOT / "CITATION.cff").read_text()
