import pytest

from tests.support.net import ROOT, eventually, lab


@pytest.fixture(scope="session")
def builtin():
    """The built-in lab, with metrics open to its Prometheus. Tests leave it healthy."""
    with lab((ROOT / "bierctl/lab/builtin.toml").read_text() + '\n[agent]\nmetrics = "0.0.0.0:9811"\n') as handle:
        eventually(lambda: handle["ams"].ask("monitor")["ok"])
        yield handle


@pytest.fixture(scope="session")
def diamonds():
    with lab(ROOT / "examples/double-diamond.toml") as handle:
        yield handle


@pytest.fixture(scope="session")
def lan():
    with lab(ROOT / "examples/two-sub-domains.toml") as handle:
        yield handle
