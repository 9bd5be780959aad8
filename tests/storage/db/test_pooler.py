"""Coverwatch behind a real PgBouncer."""

from contextlib import ExitStack, closing

import psycopg
import pytest

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.db.connection import Database, one
from tests.support.project import Project
from tests.support.servers.pgbouncer import pgbouncer


@pytest.fixture(scope="module")
def url(new_module_project):
    return new_module_project().url


@pytest.mark.parametrize("mode", ["transaction", "statement"])
@pytest.mark.parametrize(("round_robin", "idle_servers"), [(0, 0), (0, 3), (1, 2), (1, 3)])
def test_a_pooler_that_shares_sessions_is_refused_before_any_setting_reaches_its_clients(
    url, mode, round_robin, idle_servers
):
    with pgbouncer(url, pool_mode=mode, server_round_robin=round_robin, min_pool_size=idle_servers) as pooled:
        with ExitStack() as stack:
            for _ in range(idle_servers if mode == "transaction" else 0):
                stack.enter_context(psycopg.connect(pooled)).execute("SELECT 1")
        refused = pytest.raises(CoverwatchError, match="set pool_mode = session")
        with closing(Database(pooled)) as database, refused, database.session():
            pass
        with psycopg.connect(pooled, autocommit=True) as other:
            assert {one(other, "SHOW enable_seqscan") for _ in range(4)} == {("on",)}


def test_check_fails_in_transaction_mode_and_session_mode_works(url, tmp_path):
    with pgbouncer(url, pool_mode="transaction") as pooled:
        outcome = Project(tmp_path, pooled).configure(horizon="1d").attempt("check")
    assert (outcome.status, "FAILED   database: database_url leads to a pooler" in outcome.out) == (1, True)
    with pgbouncer(url, pool_mode="session") as pooled:
        project = Project(tmp_path, pooled).configure(horizon="1d")
        project.run("check")
        project.replay([{"id": "loan1", "scored_at": "2024-03-01T00:00:00Z", "pd": 0.1}])
        assert project.run("sql", "SELECT count(*) FROM loans", "--format", "csv").split() == ["count", "1"]
