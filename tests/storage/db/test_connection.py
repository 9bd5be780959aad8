import traceback
from contextlib import ExitStack, closing

import psycopg
import pytest

from coverwatch_monitor.errors import TransientError
from coverwatch_storage.db.connection import IDLE_CONNECTIONS, Database, one
from coverwatch_storage.db.core import sa, schema
from tests.support.waiting import eventually


def test_a_burst_leaves_few_connections_open(project):
    with closing(Database(project.url)) as database:
        with ExitStack() as stack:
            burst = [stack.enter_context(database.session()) for _ in range(27)]
        assert sum(not connection.closed for connection in burst) == IDLE_CONNECTIONS
    assert all(connection.closed for connection in burst)


def test_a_connection_that_died_while_idle_is_replaced(project):
    with closing(Database(project.url)) as database:
        with database.session() as connection:
            pid = connection.info.backend_pid
        assert project.value(f"SELECT pg_terminate_backend({pid}, 10000)")
        with database.session() as connection:
            assert connection.info.backend_pid != pid
            assert connection.autocommit
            assert one(connection, "SHOW enable_seqscan") == ("off",)


def test_a_full_pool_is_a_transient_error(project):
    with closing(Database(project.url, max_connections=1, wait_seconds=0.01)) as database:
        with database.session(), pytest.raises(TransientError, match="are busy"), database.session():
            pass
        with database.session() as connection:
            assert one(connection, "SELECT 1") == (1,)


def test_an_error_closes_the_connection_and_frees_its_place(project):
    with closing(Database(project.url, max_connections=1, wait_seconds=0.01)) as database:
        with pytest.raises(KeyError), database.session() as failed:
            raise KeyError
        assert failed.closed
        with database.session() as connection:
            assert one(connection, "SELECT 1") == (1,)


def test_core_and_sql_text_share_a_transaction(project):
    with closing(Database(project.url)) as database, database.session() as connection:
        with connection.transaction(force_rollback=True):
            connection.execute("INSERT INTO coverwatch.analysts VALUES ('text', false)")
            connection.run(schema.analysts.insert().values(role="core", loan_level=True))
            rows = connection.run(schema.analysts.select().order_by("role"))
            assert [(row.role, row.loan_level) for row in rows] == [("core", True), ("text", False)]
            assert project.value("SELECT count(*) FROM coverwatch.analysts") == 0
        assert not connection.exists(schema.analysts.select())


def test_an_id_too_large_for_its_column_finds_nothing(project):
    with closing(Database(project.url)) as database, database.session() as connection:
        assert not connection.exists(schema.silences.select().filter_by(id=10**30))


def test_a_connection_lost_in_a_core_statement_is_a_transient_error_without_its_parameters(project):
    secret = "-".join(["not", "in", "the", "source"])
    statement = sa.select(sa.literal(secret), sa.func.pg_terminate_backend(sa.func.pg_backend_pid()))
    with closing(Database(project.url, max_connections=1, wait_seconds=0.01)) as database:
        with pytest.raises(TransientError, match="not available") as raised, database.transaction() as connection:
            connection.run(statement)
        assert secret not in "".join(traceback.format_exception(raised.value))
        with database.session() as connection:
            assert one(connection, "SELECT 1") == (1,)


def test_a_core_statement_raises_the_error_that_sql_text_would(project):
    with closing(Database(project.url)) as database, database.session() as connection:
        with pytest.raises(psycopg.errors.UniqueViolation), connection.transaction():
            connection.run(schema.analysts.insert(), [{"role": "twice", "loan_level": True}] * 2)
        assert not connection.exists(schema.analysts.select())


def test_a_connection_that_the_server_closed_for_idling_is_replaced(project):
    with closing(Database(project.url)) as database:
        with database.session() as connection:
            pid = connection.info.backend_pid
            connection.execute("SET idle_session_timeout = '200ms'")
        eventually(
            lambda: not project.rows("SELECT 1 FROM pg_stat_activity WHERE pid = %s", pid), lambda: "the timeout"
        )
        with database.transaction() as connection:
            assert connection.info.backend_pid != pid
            assert not connection.exists(schema.analysts.select())


def test_a_lock_outlasts_the_servers_timeout_for_idle_sessions(project):
    project.rows(f"ALTER DATABASE {project.value('SELECT current_database()')} SET idle_session_timeout = '1s'")
    with closing(Database(project.url)) as database, database.session() as connection:
        connection.execute("SELECT pg_advisory_lock(7)")
        with closing(database.connect(keeps_limits=True)) as later:
            query, pid = "SELECT 1 FROM pg_stat_activity WHERE pid = %s", later.info.backend_pid
            eventually(lambda: not project.rows(query, pid), "the timeout")
        assert one(connection, "SELECT pg_advisory_unlock(7)") == (True,)


def test_an_idle_connections_temporary_table_does_not_hold_back_freezing(postgres, project):
    def is_frozen_past(xid):
        with psycopg.connect(postgres.url(name, "admin"), autocommit=True) as admin:
            admin.execute("VACUUM FREEZE")
            return one(
                admin, "SELECT datfrozenxid::text::bigint > %s FROM pg_database WHERE datname = %s", [xid, name]
            )[0]

    def stage(database):
        with database.transaction() as connection:
            connection.execute("CREATE TEMP TABLE staged (n int) ON COMMIT DELETE ROWS")
            return one(connection, "SELECT pg_current_xact_id()::text::bigint")[0]

    name = project.value("SELECT current_database()")
    with closing(Database(project.url)) as database:
        assert not is_frozen_past(stage(database))
    with closing(Database(project.url, recycle_seconds=0.5)) as database:
        with database.session():  # so that the table's connection is not the one used last
            xid = stage(database)
        eventually(lambda: is_frozen_past(xid), "the database to be frozen", 60)
