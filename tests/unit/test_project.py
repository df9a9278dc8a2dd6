"""The docs say what the code does, and the layers stay layers."""

import ast
import re

import pytest

from bierctl.domain.load import parse_domain
from bierctl.kernel.layout import Drop
from bierctl.oam.diagnosis import Kind
from bierctl.oam.packets import REFUSAL_REASONS
from tests.support.net import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MAY_IMPORT = {
    "wire": set(),
    "domain": {"wire"},
    "oam": {"domain", "wire"},
    "kernel": {"domain", "wire"},
    "joins": {"domain", "wire"},
    "igp": {"domain", "wire"},
    "web": {"domain", "wire"},
    "agent": {"web", "kernel", "oam", "joins", "igp", "domain", "wire"},
    "lab": {"web", "kernel", "oam", "joins", "igp", "domain", "wire"},
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    tests = {
        name for file in ROOT.glob("tests/*/test_*.py") for name in re.findall(r"def (test_\w+)", file.read_text())
    }
    assert set(re.findall(r"`(test_\w+)`", page.read_text())) - tests == set()
    assert [link for link in re.findall(r"\]\(([^)#]+)", page.read_text()) if not (page.parent / link).exists()] == []


def test_every_conformance_row_has_a_test_or_a_deviation():
    rows = re.findall(r"^\| \d.*", (ROOT / "docs/conformance.md").read_text(), re.MULTILINE)
    assert len(rows) > 40 and [row for row in rows if "`test_" not in row and "**Deviation:**" not in row] == []


def test_every_drop_reason_and_fault_kind_is_explained():
    reasons = [reason.name.lower() for reason in Drop if reason] + list(REFUSAL_REASONS)
    assert [name for name in reasons if f"`{name}`" not in (ROOT / "docs/metrics.md").read_text()] == []
    assert [kind for kind in Kind if f"`{kind}`" not in (ROOT / "docs/commands.md").read_text()] == []


@pytest.mark.parametrize("page", ["domain-file.md", "deployment.md"])
def test_the_domain_files_in_the_docs_load(page):
    (example,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert len(parse_domain(example.encode()).routers) == 2


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_run_one_way(layer):
    nodes = [node for file in ROOT.glob(f"bierctl/{layer}/*.py") for node in ast.walk(ast.parse(file.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    layers = {module.split(".")[1] for module in modules if module.startswith("bierctl.")}
    assert layers - {layer, "errors"} <= MAY_IMPORT[layer]
    if layer in ("wire", "domain", "oam", "joins", "igp"):
        assert modules.isdisjoint({"asyncio", "os", "socket", "time"})
