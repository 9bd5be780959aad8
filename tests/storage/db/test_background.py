"""Statements that run while the caller computes."""

import psycopg
import pytest

from coverwatch_storage.db.background import in_background


@pytest.mark.parametrize("reads_on", [False, True])
def test_a_failed_write_that_nobody_waits_for_is_raised_and_not_the_aborted_transaction(project, reads_on):
    def work(connection):
        with in_background() as background:
            background.submit(lambda: connection.execute("SELECT 1 / 0"))
            if reads_on:
                background.submit(lambda: connection.execute("SELECT 1")).result()

    with psycopg.connect(project.url) as connection, pytest.raises(psycopg.errors.DivisionByZero):
        work(connection)
