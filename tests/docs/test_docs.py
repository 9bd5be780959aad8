"""The docs' examples run, and their lists are complete."""

import contextlib
import io
import json
import re

import pytest

from coverwatch.config.http import HttpSettings, SignOn
from coverwatch.config.loader import load_config
from coverwatch.config.subscriptions import declared_subscriptions
from coverwatch.simulation.events import write_csv
from coverwatch_monitor.settings.input import InputFormat
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.signals.registry import SPECS
from coverwatch_streaming.delivery.enqueue import ALERT_FIELDS
from coverwatch_streaming.delivery.settings import SubscriptionSettings
from coverwatch_streaming.kafka.settings import KafkaSettings
from coverwatch_streaming.network import Network
from tests.support.books import on, small_book
from tests.support.datasets.public import REPOSITORY

PAGES = {
    path.name: path.read_text() for pattern in ("*.md", "docs/**/*.md") for path in sorted(REPOSITORY.glob(pattern))
}


def examples(language):
    # The signal in CONTRIBUTING.md is no program on its own: test_adding_a_signal.py runs it.
    pages = (page.partition("## Add a signal")[0] if language == "python" else page for page in PAGES.values())
    return [block for page in pages for block in re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)]


@pytest.fixture(scope="module")
def loaded(new_module_project):
    book = small_book()
    project = book.configure(new_module_project())
    project.replay(book.scores, book.labels, on(200))
    return project


@pytest.mark.parametrize("query", examples("sql"), ids=lambda query: query[7:40])
def test_each_example_query_gives_rows(loaded, query):
    assert json.loads(loaded.run("sql", query, "--format", "json"))


def test_the_views_are_all_listed_with_columns_that_exist(loaded):
    columns = loaded.rows(
        "SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = 'monitoring'"
    )
    listed = dict(re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", PAGES["sql.md"], re.MULTILINE))
    assert set(listed) == {column["table_name"] for column in columns}
    for view, text in listed.items():
        assert set(re.findall(r"`(\w+)`", text)) <= {c["column_name"] for c in columns if c["table_name"] == view}


@pytest.mark.parametrize("settings", examples("toml"))
def test_each_example_of_settings_loads(tmp_path, monkeypatch, settings):
    for name in re.findall(r"\$\{(\w+)\}", settings):
        monkeypatch.setenv(name, "slack://T1/B1/token" if name == "SLACK_URL" else f"{name}-{'0123456789' * 3}")
    (tmp_path / "coverwatch.toml").write_text(settings)
    config = load_config(tmp_path / "coverwatch.toml")
    assert config.model(None)
    assert len(declared_subscriptions(config).subscriptions) == settings.count("[subscriptions.")


@pytest.mark.parametrize("code", examples("python"), ids=lambda code: code.splitlines()[-1][:30])
def test_each_python_example_runs(loaded, tmp_path, monkeypatch, code):
    monkeypatch.chdir(tmp_path)
    for name in ("scores", "labels", "reference"):
        write_csv(tmp_path / f"{name}.csv", getattr(small_book(), name))
    with loaded.serving() as site, contextlib.redirect_stdout(io.StringIO()) as shown:
        exec(code.replace('"http://127.0.0.1:8080", "cards"', f'"{site.base_url}", "m"'), {})
    assert shown.getvalue().strip()
    assert "None" not in shown.getvalue()


def test_every_setting_is_explained():
    pages = {ModelSettings: "settings", KafkaSettings: "settings", InputFormat: "events", HttpSettings: "http"}
    pages |= {Network: "settings", SignOn: "http"}
    for kind, page in (pages | {SubscriptionSettings: "notifications"}).items():
        assert [key for key in kind.__struct_fields__ if f"`{key}`" not in PAGES[f"{page}.md"]] == []


def test_the_budget_and_the_payload_are_as_documented():
    assert all(f"| `{name}` | {spec.share:.1%} |" in PAGES["methods.md"] for name, spec in SPECS.items() if spec.share)
    assert tuple(json.loads(examples("json")[0])["alerts"][0]) == (*ALERT_FIELDS, "key")


def test_the_documented_incident_has_the_columns_of_its_view(loaded):
    assert list(json.loads(examples("json")[0])["incident"]) == [*loaded.rows("TABLE incidents")[0], "event", "url"]


def test_links_lead_somewhere():
    targets = {target for page in PAGES.values() for target in re.findall(r"\]\((?:[\w.-]+/)*([\w-]+\.md)", page)}
    assert targets == set(PAGES) - {"README.md"}
