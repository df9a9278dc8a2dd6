"""What deploy/ ships passes its tools' own checks."""

from tests.support.net import ROOT, run


def test_alert_rules():
    assert "SUCCESS" in run("promtool", "test", "rules", ROOT / "tests/unit/alerts_test.yml").stdout


def test_scrape_configuration():
    assert "7 rules found" in run("promtool", "check", "config", ROOT / "deploy/prometheus.yml").stdout


def test_systemd_unit():
    done = run("systemd-analyze", "verify", "--man=no", ROOT / "deploy/bierctl.service")
    assert "bierctl" not in done.stdout + done.stderr  # it only warns of a key that it does not know
