"""The docs' examples run, and their lists are complete."""

import contextlib
import io
import json
import posixpath
import re
import textwrap

import pytest
from typer.main import get_command

from coverwatch.cli import app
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

PATHS = [*sorted(REPOSITORY.glob("*.md")), *sorted(REPOSITORY.glob("docs/**/*.md"))]
PAGES = {path.relative_to(REPOSITORY).as_posix(): path.read_text() for path in PATHS}
SOURCES = ("alembic", "app", "monitor", "storage", "streaming", "tests")
CODE = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


def reference(name):
    return PAGES[f"docs/reference/{name}.md"]


def examples(language):
    # The signal in CONTRIBUTING.md is no program on its own: test_adding_a_signal.py runs it.
    pages = (page.partition("## Add a signal")[0] if language == "python" else page for page in PAGES.values())
    return [textwrap.dedent(block) for page in pages for kind, block in CODE.findall(page) if kind == language]


def links(name):
    """Each file of the repository that a page links to, with the anchor."""
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", CODE.sub("", PAGES[name])):
        yield posixpath.normpath(posixpath.join(posixpath.dirname(name), target)) if target else name, anchor


def anchors(name):
    headings = re.findall(r"^#+ (.*)", CODE.sub("", PAGES.get(name, "")), re.MULTILINE)
    return {"", *(re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings)}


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
    listed = dict(re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", reference("sql"), re.MULTILINE))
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


@pytest.mark.slow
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
        assert [key for key in kind.__struct_fields__ if f"`{key}`" not in reference(page)] == []


def test_the_budget_and_the_payload_are_as_documented():
    methods = PAGES["docs/explanation/methods.md"]
    assert all(f"| `{name}` | {spec.share:.1%} |" in methods for name, spec in SPECS.items() if spec.share)
    assert tuple(json.loads(examples("json")[0])["alerts"][0]) == (*ALERT_FIELDS, "key")


def test_the_documented_incident_has_the_columns_of_its_view(loaded):
    assert list(json.loads(examples("json")[0])["incident"]) == [*loaded.rows("TABLE incidents")[0], "event", "url"]


def test_links_lead_to_files_and_headings_that_exist():
    found = [(name, target, anchor) for name in PAGES for target, anchor in links(name)]
    assert [link for link in found if not (REPOSITORY / link[1]).exists() or link[2] not in anchors(link[1])] == []


def test_the_index_lists_every_page():
    assert set(PAGES) - {target for target, _ in links("docs/README.md")} == {"README.md", "docs/README.md"}


def test_the_source_names_only_pages_that_exist():
    sources = [path for folder in SOURCES for path in (REPOSITORY / folder).rglob("*.py")]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert named
    assert named <= set(PAGES)


def test_every_command_is_listed():
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", reference("commands"), re.MULTILINE))
    assert [name for name in get_command(app).commands if f"`{name}`" not in first_cells] == []


def test_the_example_commands_use_only_options_that_exist():
    root, unknown = get_command(app), []
    for line in "".join(examples("sh")).replace("\\\n", " ").splitlines():
        if line.startswith("coverwatch "):
            words = line.partition(" #")[0].split()
            command = root.commands[words[1]]
            command = getattr(command, "commands", {}).get("".join(words[2:3]), command)
            known = {option for parameter in command.params for option in parameter.opts}
            unknown += [(line, word) for word in words if word.startswith("--") and word not in known]
    assert unknown == []
