"""As much of deploy/ as can be checked without a container engine."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import psycopg
import pytest
import yaml

from coverwatch.config.loader import load_config
from coverwatch.web.metrics import Metrics
from coverwatch_storage.db.connection import Database
from tests.support.books import on, small_book
from tests.support.datasets.public import REPOSITORY
from tests.support.requirements import unavailable

DEPLOY = REPOSITORY / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
SECRETS = {
    "DATABASE_PASSWORD": "database-0123456789",
    "READ_TOKEN": "read-0123456789abc",
    "ADMIN_TOKEN": "admin-0123456789ab",
}


def tool(name, *arguments):
    if (program := shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")) is None:
        unavailable(f"{name} is not installed")
    done = subprocess.run([program, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done
    return done.stdout + done.stderr


def test_the_systemd_unit(tmp_path):
    unit = (DEPLOY / "coverwatch.service").read_text().replace("/opt/coverwatch", sys.prefix)
    (tmp_path / "coverwatch.service").write_text(unit)
    assert "coverwatch.service" not in tool("systemd-analyze", "verify", tmp_path / "coverwatch.service")


def test_the_prometheus_rules_fire_when_they_should_on_metrics_that_exist(project):
    assert "SUCCESS" in tool("promtool", "test", "rules", Path(__file__).with_name("rules_test.yaml"))
    exported = Metrics(Database(project.url), None).render().decode()
    used = set(re.findall(r"coverwatch_\w+", (DEPLOY / "prometheus/rules.yaml").read_text()))
    assert used <= set(re.findall(r"# TYPE (\w+)", exported))


def test_the_kubernetes_manifests_fit_their_schemas():
    manifests = list(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))
    assert [kubernetes_validate.validate(manifest, "1.33", strict=True) for manifest in manifests] == ["1.33"] * 3


def test_compose_fits_its_schema_mounts_files_that_exist_and_gives_the_settings_what_they_need(monkeypatch):
    tool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    text = (DEPLOY / "compose.yaml").read_text()
    assert {(DEPLOY / name).is_file() for name in re.findall(r"\./([\w./]+):/", text)} == {True}
    for name, value in yaml.safe_load(text)["services"]["coverwatch"]["environment"].items():
        required = re.sub(r"\$\{(\w+):\?\}", lambda found: SECRETS[found[1]], value)
        monkeypatch.setenv(name, re.sub(r"\$\{\w+:-(.*?)\}", r"\1", required))  # the others keep their defaults
    assert load_config(DEPLOY / "coverwatch.toml").model(None)[0] == "cards"


@pytest.fixture(scope="module")
def as_grafana(new_module_project, postgres):
    script = [postgres.programs / "psql", "-qv", "ON_ERROR_STOP=1", "-f", DEPLOY / "roles.sql"]
    subprocess.run([*script, postgres.url("postgres", "admin")], env=SECRETS, check=True)
    book, project = small_book(), new_module_project()
    project.url = postgres.url("coverwatch", "coverwatch")
    book.configure(project).replay(book.scores, book.labels, on(200))
    project.run("grant", "grafana")
    with psycopg.connect(postgres.url("coverwatch", "grafana"), autocommit=True) as connection:
        yield connection


QUERIES = {panel["title"]: panel["targets"][0]["rawSql"] for panel in DASHBOARD["panels"]}
QUERIES |= {variable["name"]: variable["query"] for variable in DASHBOARD["templating"]["list"]}


@pytest.mark.parametrize("title", QUERIES)
def test_each_grafana_query_gives_figures_to_grafanas_role(as_grafana, title):
    query = QUERIES[title].replace("${model:sqlstring}", "'m'").replace("${segment:sqlstring}", "'all'")
    rows = as_grafana.execute(
        re.sub(r"\$__timeFilter\((\w+)\)", r"\1 BETWEEN '2020-01-01' AND '2030-01-01'", query)
    ).fetchall()
    assert any(row[-1] for row in rows)
