"""The alert rules, the dashboard and the docs agree with what a server reports."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.tools import require
from tests.support.watching import Scrape

HERE = Path(__file__).parent
MONITORING = HERE.parents[1] / "deploy" / "monitoring"
GROUPS = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"]
ALERTS = {rule["alert"]: rule["expr"] for group in GROUPS for rule in group["rules"]}
PANELS = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]


def promtool(*args, stdin=None):
    command = [require("promtool"), *args]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def scrape(server):
    s3 = server.s3()
    s3.create_bucket(Bucket="monitoring")
    s3.put_object(Bucket="monitoring", Key="key", Body=b"data")
    return Scrape(server)


def test_the_scrape_settings_and_rules_are_valid(tmp_path):
    shutil.copytree(MONITORING, tmp_path, dirs_exist_ok=True)
    (tmp_path / "strew.secret").write_text("secret")
    promtool("check", "config", tmp_path / "prometheus.yml")


def test_each_alert_fires_when_it_should():
    cases = HERE / "alerts_test.yml"
    assert set(re.findall(r'alertname="(\w+)"', cases.read_text())) == set(ALERTS)
    promtool("test", "rules", cases)


def test_the_dashboards_queries_parse(tmp_path):
    expressions = (query.replace("$__rate_interval", "1m") for query in QUERIES)
    rules = [{"record": f"panel:{n}", "expr": expr} for n, expr in enumerate(expressions)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")


def test_a_scrape_follows_the_conventions(scrape):
    promtool("check", "metrics", stdin=scrape.text)


def test_every_metric_and_label_that_is_named_exists(scrape):
    for query in (*ALERTS.values(), *QUERIES):
        labels = {"job", "instance"}
        for name, selector in re.findall(r"(strew_\w+)(?:\{(.*?)\})?", query):
            exactly = dict(re.findall(r'(\w+)="(?!\$)(.*?)"', selector))
            assert scrape(name, **exactly) is not None, query
            labels.update(*(sample.labels for sample in scrape.samples if sample.name == name))
        grouped = ",".join(re.findall(r"by \((.*?)\)", query))
        assert {*re.findall(r"\w+", grouped), *re.findall(r"(\w+)[=!]", query)} <= labels, query


def test_the_docs_list_every_metric_and_alert(scrape):
    page = (HERE.parents[1] / "docs" / "monitoring.md").read_text()
    assert set(re.findall(r"`(strew_\w+)`", page)) == set(re.findall(r"# TYPE (\w+)", scrape.text))
    assert set(re.findall(r"`(Strew[A-Z]\w+)`", page)) == set(ALERTS)
