"""As much of deploy/ as can be checked without a container engine."""

import json
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import httpx
import kubernetes_validate
import psycopg
import pytest
import yaml

from coverwatch.config.loader import load_config
from coverwatch.web.metrics import Metrics
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.db.connection import MAX_CONNECTIONS, Database
from coverwatch_streaming.threads import HTTP_THREADS
from tests.support.books import on, small_book
from tests.support.datasets.public import REPOSITORY
from tests.support.reading import saved
from tests.support.requirements import unavailable
from tests.support.waiting import eventually

DEPLOY = REPOSITORY / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
COMPOSE = (DEPLOY / "compose.yaml").read_text()
MANIFESTS = list(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))
UNIT = (DEPLOY / "coverwatch.service").read_text()
SECRETS = {
    "DATABASE_PASSWORD": "a/b@c:d%41#e?f' g",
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
    unit = UNIT.replace("/opt/coverwatch", sys.prefix)
    (tmp_path / "coverwatch.service").write_text(unit)
    assert "coverwatch.service" not in tool("systemd-analyze", "verify", tmp_path / "coverwatch.service")


def test_the_units_credentials_are_where_its_variable_and_its_example_look(tmp_path, monkeypatch):
    credentials = {tmp_path / name for name in re.findall(r"^LoadCredential=([\w.-]+)$", UNIT, re.MULTILINE)}
    assert Path(re.search("KRB5_CLIENT_KTNAME=(.*)", UNIT)[1].replace("%d", str(tmp_path))) in credentials
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    settings = saved(tmp_path / "etc/coverwatch.toml", f"[kafka]\n{re.search('key_file = .*', UNIT)[0]}")
    assert Path(load_config(settings).kafka.key_file) in credentials


def test_the_prometheus_rules_fire_when_they_should_on_metrics_that_exist(project):
    assert "SUCCESS" in tool("promtool", "test", "rules", Path(__file__).with_name("rules_test.yaml"))
    exported = Metrics(Database(project.url), None).render().decode()
    used = set(re.findall(r"coverwatch_\w+", (DEPLOY / "prometheus/rules.yaml").read_text()))
    assert used <= set(re.findall(r"# TYPE (\w+)", exported))


def test_the_kubernetes_manifests_fit_their_schemas():
    assert [kubernetes_validate.validate(manifest, "1.33", strict=True) for manifest in MANIFESTS] == ["1.33"] * 3


def test_kubernetes_sends_traffic_only_to_pods_that_serve_and_fits_a_default_postgres():
    deployment, service, _ = (manifest["spec"] for manifest in MANIFESTS)
    [container] = deployment["template"]["spec"]["containers"]
    assert not service.get("publishNotReadyAddresses")
    assert container["readinessProbe"]["httpGet"]["path"] == "/healthz"  # which an outage of Kafka does not fail
    assert deployment["replicas"] * (MAX_CONNECTIONS + HTTP_THREADS) <= 100 - 3  # three are for superusers


def test_behind_an_ingress_one_visitors_wrong_tokens_lock_out_nobody_else(project, monkeypatch):
    def status_after_a_strangers_mistakes():
        with (
            project.serving() as site,
            httpx.Client(base_url=site.base_url, transport=httpx.HTTPTransport(local_address=ingress)) as front,
        ):
            for visitor, token in [*(("192.0.2.1", n) for n in range(10)), ("192.0.2.2", SECRETS["READ_TOKEN"])]:
                headers = {"x-forwarded-for": visitor, "authorization": f"Bearer {token}"}
                status = front.get("/api/v1/alerts", headers=headers).status_code
        return status

    ingress = "127.0.0.2"
    project.configure(horizon="1d", http={"tokens": {"reader": {"secret": SECRETS["READ_TOKEN"]}}})
    assert status_after_a_strangers_mistakes() == 429
    for variable in MANIFESTS[0]["spec"]["template"]["spec"]["containers"][0]["env"]:
        assert not variable["valueFrom"]["secretKeyRef"].get("optional")
        monkeypatch.setenv(variable["name"], f"{ingress}/31")
    assert status_after_a_strangers_mistakes() == 200


def compose_variables():
    """The service's environment, filled in as Compose would from SECRETS. The other variables keep their defaults."""
    given = yaml.safe_load(COMPOSE)["services"]["coverwatch"]["environment"]
    filled = partial(re.sub, r"\$\{(\w+):[?-](.*?)\}", lambda found: SECRETS.get(found[1], found[2]))
    return {name: filled(value) for name, value in given.items()}


def test_compose_fits_its_schema_mounts_files_that_exist_and_gives_the_settings_what_they_need(monkeypatch):
    tool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    assert {(DEPLOY / name).is_file() for name in re.findall(r"\./([\w./]+):/", COMPOSE)} == {True}
    for name, value in compose_variables().items():
        monkeypatch.setenv(name, value)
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


def test_compose_signs_in_with_a_password_that_no_url_could_hold(as_grafana, postgres, monkeypatch):
    def refusal(password):
        monkeypatch.setenv("PGPASSWORD", password)
        try:
            Database(url).connect().close()
        except CoverwatchError as error:
            return str(error)

    variables = compose_variables()
    url = variables["COVERWATCH_DATABASE_URL"].replace("@postgres/", "@/") + f"?host={as_grafana.info.host}"
    postgres.require_passwords("coverwatch")
    eventually(lambda: "password" in (refusal("wrong") or ""), "the server to ask for a password")
    assert refusal(variables["PGPASSWORD"]) is None


QUERIES = {panel["title"]: panel["targets"][0]["rawSql"] for panel in DASHBOARD["panels"]}
QUERIES |= {variable["name"]: variable["query"] for variable in DASHBOARD["templating"]["list"]}


@pytest.mark.parametrize("title", QUERIES)
def test_each_grafana_query_gives_figures_to_grafanas_role(as_grafana, title):
    query = QUERIES[title].replace("${model:sqlstring}", "'m'").replace("${segment:sqlstring}", "'all'")
    rows = as_grafana.execute(
        re.sub(r"\$__timeFilter\((\w+)\)", r"\1 BETWEEN '2020-01-01' AND '2030-01-01'", query)
    ).fetchall()
    assert any(row[-1] for row in rows)
