"""A validator can recompute the figures from the views and the files."""

import hashlib

import numpy as np
import pytest

from tests.support import twins
from tests.support.books import on
from tests.support.datasets.simulated import card_holders


@pytest.fixture(scope="module")
def ledger(new_module_project):
    book = card_holders()
    project = book.configure(new_module_project())
    project.replay(book.scores, book.labels)
    return project


def test_a_validator_can_recompute_alpha_t_from_the_views(ledger):
    reference = [
        abs(row["outcome"] - row["pd"])
        for row in ledger.rows("TABLE reference_loans")
        if row["fields"]["education"] == 3
    ]
    loans = ledger.rows("SELECT * FROM loans WHERE fields ->> 'education' = '3' ORDER BY scored_at, sha256(id::bytea)")
    draws = [
        ((int.from_bytes(hashlib.sha256(loan["id"].encode()).digest()[8:16]) >> 12) + 0.5) / 2**52 for loan in loans
    ]
    p_values = [
        twins.p_value(reference, abs(loan["outcome"] - loan["pd"]), u) for loan, u in zip(loans, draws, strict=True)
    ]
    stored = ledger.value("SELECT alpha_t FROM segment_status WHERE segment = 'education=3'")
    assert stored == pytest.approx(twins.aci_levels(p_values, 0.1, 0.005)[-1][0])


def test_issued_coverage_is_that_of_the_thresholds_in_force_at_scoring(ledger):
    recomputed = ledger.rows("""
        SELECT avg((abs(outcome - pd) <= (
            SELECT threshold FROM thresholds
            WHERE segment = 'education=' || (fields ->> 'education') AND valid_from <= scored_at
            ORDER BY valid_from DESC LIMIT 1
        ))::int)::float8 AS covered
        FROM loans GROUP BY date_trunc('day', scored_at) ORDER BY date_trunc('day', scored_at)
    """)
    stored = ledger.rows("SELECT issued_coverage AS covered FROM coverage WHERE segment = 'all' ORDER BY cohort_start")
    assert [row["covered"] for row in stored] == pytest.approx([row["covered"] for row in recomputed])


def test_psi_is_that_of_the_reference_deciles_over_thirty_days(ledger):
    book = card_holders()
    reference = np.array([float(row["pd"]) for row in book.reference])
    window = [float(row["pd"]) for row in book.scores if row["scored_at"] >= on(20)[:10]]
    edges = np.quantile(reference, np.arange(1, 10) / 10, method="inverted_cdf")
    expected = twins.psi(*(np.bincount(np.searchsorted(edges, side), minlength=10) for side in (window, reference)))
    stored = ledger.rows("SELECT n, psi FROM stability WHERE segment = 'all' ORDER BY period_start")[-1]
    assert stored == {"n": len(window), "psi": pytest.approx(expected)}
