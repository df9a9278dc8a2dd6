"""No module imports itself by way of others: not in a function, and not for types only."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.support.net import ROOT


def circle_in(sources):
    """Of modules by name."""
    graph = {}
    for module, source in sources.items():
        names = set()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        graph[module] = names & sources.keys() - {module}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_there_is_no_import_circle():
    files = ROOT.glob("bierctl/**/*.py")
    sources = {
        ".".join(f.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): f.read_text() for f in files
    }
    assert len(sources) > 100 and circle_in(sources) == []


@pytest.mark.parametrize("back", ["if TYPE_CHECKING:\n from p.a import A", "def f():\n from p import a", "import p.a"])
def test_a_circle_would_be_found(back):
    assert set(circle_in({"p.a": "from p.b import B", "p.b": "from p import c", "p.c": back})) == {"p.a", "p.b", "p.c"}
