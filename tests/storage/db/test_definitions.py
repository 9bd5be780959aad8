import shutil
import subprocess
from contextlib import closing

import psycopg
import pytest

from coverwatch_migrations import definitions
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.migrate import migrate, revisions
from tests.support.releases import RELEASES
from tests.support.requirements import unavailable

# The views and functions that are meant to differ from those of migration 0027, such as "monitoring.labels".
CHANGED = {f"monitoring.{name}" for name in ("acceptances", "activity", "alerts", "incidents", "segment_status")}
CHANGED |= {
    *("coverwatch.account_outcome_of", "coverwatch.exit_of", "coverwatch.outcome_of"),
    *("monitoring.conflicts", "monitoring.estimates", "monitoring.labels", "monitoring.loan_lives"),
    *("monitoring.loans", "monitoring.reference_loans", "monitoring.rejected_events"),
}
CHANGED |= {f"monitoring.{name}" for name in ("baselines", "cusums", "notifications", "stability")}
CHANGED |= {f"monitoring.{name}" for name in ("characteristics", "default_effects", "projections")}
CHANGED |= {f"monitoring.{name}" for name in ("adjustments", "losses", "proofs")}
CHANGED |= {f"monitoring.{name}" for name in ("backtests", "grade_backtests", "models", "overrides", "plan_status")}
CHANGED |= {f"monitoring.{name}" for name in ("actions", "comments", "plans", "sign_offs", "unscored", "feeds")}
CHANGED |= {"coverwatch.wake_workers"}

CATALOGUE = """
    SELECT 'monitoring.' || relname AS name, pg_get_viewdef(c.oid) AS text, obj_description(c.oid) AS comment,
        ARRAY(SELECT col_description(c.oid, n) FROM generate_series(1, relnatts) n) AS columns, relacl::text AS rights
    FROM pg_class c WHERE relnamespace = 'monitoring'::regnamespace
    UNION ALL
    SELECT 'coverwatch.' || proname, pg_get_functiondef(oid), obj_description(oid), NULL, proacl::text
    FROM pg_proc WHERE pronamespace = 'coverwatch'::regnamespace
    ORDER BY name
"""
ANSWER = "-- The answer.\nCREATE OR REPLACE VIEW monitoring.{} AS\nSELECT\n    {} AS answer  -- A number.\n{};\n"


def migrate_at(url, target=None):
    with closing(Database(url)) as database:
        migrate(database, target)


@pytest.fixture
def views(tmp_path, monkeypatch):
    """A copy of the folder of views, which is applied in its place."""
    monkeypatch.setattr(definitions, "FOLDER", shutil.copytree(definitions.FOLDER, tmp_path / "definitions"))
    return definitions.FOLDER / "views"


def test_the_files_give_what_the_released_migrations_gave(new_project):
    project = new_project("template1")
    migrate_at(project.url, "0027")
    released = project.rows(CATALOGUE)
    migrate_at(project.url)
    present = project.rows(CATALOGUE)
    assert {row["name"] for row in present if row not in released} == CHANGED
    assert [row["name"] for row in present] == sorted(definitions.read())


def test_the_files_alone_make_every_view_and_function(project):
    before = project.rows(CATALOGUE)
    for name in definitions.read():
        project.rows(f"DROP {'VIEW' if name.startswith('monitoring.') else 'FUNCTION'} IF EXISTS {name} CASCADE")
    project.rows("DELETE FROM coverwatch.definitions")
    assert project.rows(CATALOGUE) == []
    migrate_at(project.url)
    assert project.rows(CATALOGUE) == before


def test_a_changed_text_is_applied_and_keeps_grants_and_dependent_views(project, views):
    (views / "a.sql").write_text(ANSWER.format("a", "answer", "FROM monitoring.z"))
    (views / "z.sql").write_text(ANSWER.format("z", 1, ""))
    migrate_at(project.url)
    project.rows("CREATE SCHEMA own")
    project.rows("CREATE VIEW own.mine AS SELECT answer FROM monitoring.z")
    project.rows("GRANT SELECT ON monitoring.z TO pg_monitor")
    (views / "z.sql").write_text(ANSWER.format("z", 2, ""))
    migrate_at(project.url)
    assert project.value("TABLE own.mine") == project.value("TABLE monitoring.a") == 2
    assert project.value("SELECT has_table_privilege('pg_monitor', 'monitoring.z', 'SELECT')")


def test_a_text_that_fails_undoes_the_migrations_before_it(new_project, views):
    project = new_project("template1")
    migrate_at(project.url, "0001")
    (views / "z.sql").write_text(ANSWER.format("z", "no_such_column", ""))
    with pytest.raises(psycopg.errors.UndefinedColumn):
        migrate_at(project.url)
    assert project.value("TABLE coverwatch.alembic_version") == "0001"


def test_a_database_that_is_up_to_date_is_only_read(project, views):
    name = project.value("SELECT current_database()")
    project.rows(f'ALTER DATABASE "{name}" SET default_transaction_read_only = on')
    migrate_at(project.url)
    (views / "z.sql").write_text(ANSWER.format("z", 1, ""))
    with pytest.raises(CoverwatchError, match="read-only transaction"):
        migrate_at(project.url)


def test_an_older_program_leaves_newer_views_alone(project, views):
    project.rows(ANSWER.format("z", 2, ""))
    project.rows("UPDATE coverwatch.alembic_version SET version_num = '9999'")
    (views / "z.sql").write_text(ANSWER.format("z", 1, ""))
    with pytest.raises(CoverwatchError, match="newer release"):
        migrate_at(project.url)
    assert project.value("TABLE monitoring.z") == 2


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_with_other_views_lacks_the_latest_migration(release):
    """Otherwise it would open today's database, and put its own views back."""

    def differs(path):
        git = subprocess.run(["git", "diff", "--quiet", release, "--", path], cwd=definitions.FOLDER, check=False)
        if git.returncode > 1:
            unavailable(f"this clone lacks the release {release}: run `git fetch --unshallow`")
        return git.returncode == 1

    assert differs(f"../versions/{revisions()[-1]}_*.sql") or not differs("*.sql")
