"""A pytest plugin: databases, projects and receivers."""

import contextlib
import functools
import os
import threading

import pytest
import typer.main
from hypothesis import HealthCheck, settings

from coverwatch_migrations import definitions
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.migrate import migrate
from tests.support.books import on, small_book
from tests.support.project import Project
from tests.support.servers.postgres import Postgres
from tests.support.servers.receiver import Receiver
from tests.support.stream import Stream

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# A developer's own settings must never point a test at a real database.
for name in ("COVERWATCH_DATABASE_URL", "COVERWATCH_CONFIG", "COVERWATCH_ENCRYPTION_KEYS"):
    os.environ.pop(name, None)
# Nor send the requests for a server on loopback to a proxy.
for name in [name for name in os.environ if name.lower() in ("http_proxy", "https_proxy", "all_proxy", "no_proxy")]:
    del os.environ[name]
# typer builds every command anew at each call. What it builds holds the arguments, so each thread gets its own.
_build_commands = typer.main.get_command
_commands = functools.cache(lambda app, thread: _build_commands(app))
typer.main.get_command = lambda app: _commands(app, threading.get_ident())
# Every command reads the files of all the views. A test that edits them points FOLDER at a copy, which is read anew.
_read_definitions, _FOLDER, _DEFINITIONS = definitions.read, definitions.FOLDER, definitions.read()
definitions.read = lambda: dict(_DEFINITIONS) if definitions.FOLDER == _FOLDER else _read_definitions()


@pytest.fixture(scope="session")
def postgres():
    with Postgres(in_memory=True) as server:
        with contextlib.closing(Database(server.url(server.create_database(name="migrated")))) as template:
            migrate(template)
        yield server


@contextlib.contextmanager
def project_factory(postgres, tmp_path_factory):
    with contextlib.ExitStack() as stack:

        def create(template="migrated"):
            name = postgres.create_database(template)
            stack.callback(postgres.drop_database, name)
            project = Project(tmp_path_factory.mktemp("project"), postgres.url(name), forks=True, diagnoses=False)
            return stack.enter_context(contextlib.closing(project))

        yield create


@pytest.fixture
def new_project(postgres, tmp_path_factory):
    """A function that makes a folder with a database of its own."""
    with project_factory(postgres, tmp_path_factory) as create:
        yield create


@pytest.fixture(scope="module")
def new_module_project(postgres, tmp_path_factory):
    with project_factory(postgres, tmp_path_factory) as create:
        yield create


@pytest.fixture
def project(new_project):
    return new_project()


@pytest.fixture(scope="session")
def replayed_templates():
    return {}


@pytest.fixture
def replayed_book(postgres, new_project, replayed_templates):
    """A function that makes a project with the small book replayed to a day. It replays each once, and then copies."""

    def create(to_day, **settings):
        book, key = small_book(), repr((to_day, settings))
        if key not in replayed_templates:
            first = book.configure(new_project(), **settings)
            first.replay(book.scores, book.labels, on(to_day))
            replayed_templates[key] = postgres.create_database(first.value("SELECT current_database()"))
        return book.configure(new_project(replayed_templates[key]), **settings)

    return create


@pytest.fixture
def receiver():
    with Receiver() as started:
        yield started


@pytest.fixture
def new_stream(new_project, receiver, kafka, new_topic):
    """A function that sets up the small book on topics of the shared broker, with a subscriber."""

    def create(project=None, topic_config=None, **settings):
        topics = {"scores": new_topic(3, topic_config), "labels": new_topic(2, topic_config)}
        return Stream(small_book(), project or new_project(), receiver, kafka, topics, **settings).subscribe()

    return create
