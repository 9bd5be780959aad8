import pytest

from tests.support.books import day, label, on, small_book

HISTORY = {"coverage": "cohort_start", "stability": "period_start", "thresholds": "valid_from"}
MONDAY = 115


@pytest.fixture
def drifted(replayed_book):
    project = replayed_book(MONDAY)
    assert firing(project) == {"psi", "alpha_t", "calibration", "early_defaults"}
    return project


def firing(project):
    return {row["signal"] for row in project.rows("SELECT signal FROM alerts WHERE state = 'firing'")}


def history(project):
    query = "SELECT * FROM {0} v WHERE {1} < %s ORDER BY v::text"
    return [project.rows(query.format(view, start), day(MONDAY)) for view, start in HISTORY.items()]


def drifted_sample(project):
    book = small_book()
    labels = {event["id"]: event for event in book.labels}
    rows = [event | labels.get(event["id"], {}) for event in book.scores if on(56) < event["scored_at"] < on(108)]
    return project.write("accepted.jsonl", rows)


@pytest.mark.slow
def test_a_new_reference_resolves_the_alerts_and_leaves_the_past_as_it_was(drifted, replayed_book):
    alerts = drifted.rows("SELECT id, fired_at, message FROM alerts ORDER BY id")
    drifted.run("rebaseline", "--reference", drifted_sample(drifted), "--reason", "The north's risk is accepted")
    assert firing(drifted) == {"reference_gap"}  # its PDs are as wrong as before, which is not adopted in silence
    assert drifted.rows("SELECT DISTINCT resolution, resolved_at FROM alerts WHERE signal <> 'reference_gap'") == [
        {"resolution": "rebaselined", "resolved_at": day(MONDAY)}
    ]

    drifted.replay(as_of=on(140))
    untouched = replayed_book(140)
    assert history(drifted) == history(untouched)
    assert drifted.rows("SELECT id, fired_at, message FROM alerts ORDER BY id")[:-1] == alerts
    assert firing(drifted) == {"reference_gap"}
    record = drifted.rows("SELECT valid_from, reason, source FROM reference_history WHERE valid_from IS NOT NULL")
    assert record == [{"valid_from": day(MONDAY), "reason": "The north's risk is accepted", "source": "accepted.jsonl"}]
    drifted.run("verify")


@pytest.mark.slow
def test_accepting_only_the_population_keeps_the_alerts_on_outcomes(drifted):
    said = drifted.run("rebaseline", "--from", on(64), "--population-only", "--reason", "A new sales channel")
    assert "from 2021-03-08" in said  # the next period boundary
    assert firing(drifted) == {"alpha_t", "calibration", "early_defaults"}
    latest = drifted.rows("SELECT psi, psi_limit FROM segment_status WHERE segment = 'region=north'")[0]
    assert latest["psi"] < latest["psi_limit"]
    drifted.run("verify")


@pytest.mark.slow
def test_without_a_file_the_old_thresholds_serve_until_the_new_loans_have_matured(drifted):
    drifted.run("rebaseline", "--reason", "Recalibrated")
    book = small_book()
    still_open = {event["id"] for event in book.scores} - {event["id"] for event in book.labels}
    drifted.replay(labels=[label(loan, 0, 170) for loan in sorted(still_open)], as_of=on(200))
    assert drifted.value("SELECT max(threshold) FROM thresholds") < 1
    assert drifted.value("SELECT status FROM coverage WHERE cohort_start = %s", day(MONDAY)) == "warming_up"
    assert drifted.value("SELECT count(*) FROM baselines WHERE valid_from = %s", day(MONDAY + 28)) == 3
    drifted.run("verify")


def test_a_reference_on_record_cannot_be_replaced(drifted):
    drifted.run("rebaseline", "--reason", "First")
    outcome = drifted.attempt("rebaseline", "--reason", "Second", "--population-only")
    assert (outcome.status, "choose a later date" in outcome.err) == (2, True)
    assert drifted.attempt("rebaseline", "--reason", " ").status == 2
