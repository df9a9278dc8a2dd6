"""What deploy/ ships passes its tools' own checks."""

import re

from tests.support.net import ROOT, run


def test_alert_rules():
    assert "SUCCESS" in run("promtool", "test", "rules", ROOT / "tests/unit/alerts_test.yml").stdout


def test_every_alert_is_seen_to_fire():
    alerts = re.findall(r"- alert: (\w+)", (ROOT / "deploy/alerts.yml").read_text())
    fired = re.findall(r"alertname: (\w+)\n +exp_alerts:\n", (ROOT / "tests/unit/alerts_test.yml").read_text())
    assert set(alerts) == set(fired)


def test_scrape_configuration():
    rules = (ROOT / "deploy/alerts.yml").read_text().count("- alert:")
    assert f"{rules} rules found" in run("promtool", "check", "config", ROOT / "deploy/prometheus.yml").stdout


def test_systemd_unit():
    done = run("systemd-analyze", "verify", "--man=no", ROOT / "deploy/bierctl.service")
    assert "bierctl" not in done.stdout + done.stderr  # it only warns of a key that it does not know
