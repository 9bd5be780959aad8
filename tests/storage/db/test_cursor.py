"""The work for a model does not depend on whether Postgres's statistics know of it."""

import pytest

from tests.support.books import label, on, score
from tests.support.waiting import eventually

LEDGER = ("scores", "account_scores", "labels")
LOANS = 3000
SCORES = [score(number, number / 100, 0.05 + number % 10 / 100) for number in range(LOANS)]
LABELS = [label(number, number % 10 == 0, number / 100 + 5) | {"closed_at": on(40)} for number in range(LOANS)]


def ledger_rows_read(project):
    # A session reports its counts as it ends.
    others = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    eventually(lambda: project.value(others) == 0, "the command's sessions to end")
    query = "SELECT sum(idx_tup_read)::bigint FROM pg_stat_user_indexes WHERE relname = ANY (%s)"
    return project.value(query, list(LEDGER))


@pytest.mark.slow
@pytest.mark.parametrize("scoring", ["once", "repeated"])
def test_a_new_model_reads_no_more_of_the_ledger_than_one_that_has_statistics(project, scoring):
    settings = {"horizon": "10d", "period": "week", "scoring": scoring}
    project.configure(others={"known": settings, "new": settings}, **settings)
    files = "--scores", project.write("s.jsonl", SCORES), "--labels", project.write("l.jsonl", LABELS)
    for table in LEDGER:
        project.rows(f"ALTER TABLE coverwatch.{table} SET (autovacuum_enabled = off)")
    project.run("replay", "--model", "known", *files, "--as-of", on(0))
    project.rows("ANALYZE " + ", ".join(f"coverwatch.{table}" for table in LEDGER))
    project.run("replay", "--model", "new", *files, "--as-of", on(0))

    read = {}
    for model in ("known", "new"):
        before = ledger_rows_read(project)
        project.run("replay", "--model", model, "--as-of", on(60))
        read[model] = ledger_rows_read(project) - before
    assert LOANS < read["new"] < 1.5 * read["known"] < 100 * LOANS, read
