"""Coverwatch on a server whose database or role has settings of its own."""

from contextlib import ExitStack, closing, nullcontext

import psycopg
import pytest

from coverwatch.web import middleware
from coverwatch_storage.db.connection import Database, one
from coverwatch_storage.db.embedded import embedded_postgres
from coverwatch_storage.queries.adhoc import fetch
from tests.support.books import label, score
from tests.support.project import Project
from tests.support.servers.pgbouncer import pgbouncer

FORMATS = {
    **{"IntervalStyle": "iso_8601", "DateStyle": "SQL, DMY", "TimeZone": "Asia/Tokyo", "extra_float_digits": "-10"},
    **{"bytea_output": "escape", "standard_conforming_strings": "off", "array_nulls": "off"},
    **{"transform_null_equals": "on", "quote_all_identifiers": "on", "search_path": "nowhere"},
    **{"default_transaction_isolation": "serializable", "default_transaction_deferrable": "on"},
}
LIMITS = ("statement_timeout", "lock_timeout", "idle_in_transaction_session_timeout", "idle_session_timeout")
SCORES = [score(number, number / 10, 0.0123456789) for number in range(50)]
LABELS = [label(number, number % 7 == 0, 6) for number in range(50)]


def set_for_database(url, settings):
    with psycopg.connect(url, autocommit=True) as connection:
        for name, value in settings.items():
            connection.execute(f"ALTER DATABASE {connection.info.dbname} SET {name} = '{value}'")


@pytest.mark.slow
@pytest.mark.parametrize("is_pooled", [False, True])
def test_commands_give_the_same_whatever_the_databases_formats(new_project, tmp_path, is_pooled):
    def outputs(project):
        queries = "SELECT interval '36 hours', pd, scored_at FROM loans", "SELECT v::text FROM coverage v"
        project.configure(horizon="1d").replay(SCORES, LABELS)
        return [project.run("status"), project.run("verify"), *(project.run("sql", query) for query in queries)]

    url = new_project("template1").url
    set_for_database(url, FORMATS)
    # If it keeps a session's settings, PgBouncer announces one style of intervals to a client that has another.
    with (
        pgbouncer(url, pool_mode="session", server_reset_query="DEALLOCATE ALL")
        if is_pooled
        else nullcontext(url) as reached
    ):
        assert outputs(Project(tmp_path, reached)) == outputs(new_project())


def test_a_read_only_query_leaves_a_poolers_sessions_writable(project):
    with pgbouncer(project.url, pool_mode="session", server_reset_query="DEALLOCATE ALL") as url, ExitStack() as stack:
        assert fetch(stack.enter_context(closing(Database(url))), "SHOW transaction_read_only").rows == [("on",)]
        for _ in range(3):  # at once, so that every session of the pooler is reached
            connection = stack.enter_context(psycopg.connect(url))
            assert one(connection, "SHOW transaction_read_only") == ("off",)


@pytest.mark.slow
def test_only_a_persons_own_query_keeps_the_time_limits(tmp_path):
    with embedded_postgres(tmp_path) as url, closing(Database(url)) as database:  # it has transaction_timeout
        limits = (*LIMITS, "transaction_timeout")
        set_for_database(url, dict.fromkeys(limits, "7min") | {"default_transaction_isolation": "serializable"})
        for opened, limit in (
            (database.session(), "0"),
            (database.connect(), "0"),
            (database.connect(keeps_limits=True), "7min"),
        ):
            with opened as connection:
                assert {one(connection, f"SHOW {name}")[0] for name in limits} == {limit}
                assert one(connection, "SHOW transaction_isolation") == ("read committed",)


def test_a_page_whose_query_takes_too_long_says_so(project, monkeypatch):
    project.configure(horizon="1d").replay(SCORES)
    with project.serving() as server:
        with monkeypatch.context() as patch, psycopg.connect(project.url) as blocker:
            patch.setattr(middleware, "READ_SECONDS", 0.05)
            blocker.execute("LOCK coverwatch.incidents")
            for response in map(server.get, ("/incidents", "/api/v1/incidents")):
                assert (response.status_code, "took over 0.05 seconds" in response.text) == (503, True)
        assert server.get("/incidents").status_code == 200
