"""Retention and erasure."""

import json

import pytest

from coverwatch_monitor.engine import upgrades
from coverwatch_monitor.settings import fingerprint
from coverwatch_storage.results import checkpoints
from tests.support.books import day, label, on, score, small_book
from tests.support.servers.broker import produce
from tests.support.waiting import eventually


@pytest.fixture
def pruned(replayed_book):
    project = replayed_book(100, retention="50d")
    project.replay(as_of=on(140))
    return project


def frozen_rows(project):
    query = "SELECT c.* FROM coverage c JOIN models m USING (model) WHERE judged_at <= frozen_at ORDER BY c::text"
    return project.rows(query)


@pytest.mark.slow
def test_old_loans_go_while_every_figure_stays(pruned, replayed_book):
    whole = replayed_book(140)
    cut = pruned.value("SELECT pruned_before FROM models")
    assert on(140 - 50 - 40) < cut.isoformat() <= on(140 - 50)
    assert pruned.rows("TABLE loans ORDER BY id") == whole.rows(
        "SELECT * FROM loans WHERE scored_at >= %s ORDER BY id", cut
    )
    assert pruned.value("SELECT count(*) FROM labels WHERE orphan") == 0
    assert (pruned.figures(), pruned.alerts()) == (whole.figures(), whole.alerts())
    assert "are frozen" in pruned.run("verify")


def test_reading_everything_again_or_a_correction_to_a_pruned_loan_changes_nothing(pruned):
    book, before, loans = small_book(), pruned.figures(), pruned.rows("TABLE loans ORDER BY id")
    pruned.replay([*book.scores, score("late", 3)], [*book.labels, label(book.scores[0]["id"], 1, 130)], on(140))
    assert (pruned.figures(), pruned.rows("TABLE loans ORDER BY id")) == (before, loans)
    pruned.run("verify")


@pytest.mark.slow
def test_later_figures_are_still_restated_verified_and_repaired(pruned):
    frozen, defaults = frozen_rows(pruned), "SELECT sum(defaults) FROM coverage WHERE segment = 'all'"
    before = pruned.value(defaults)
    loan = pruned.value("SELECT id FROM loans WHERE outcome = 0 AND scored_at < %s ORDER BY scored_at DESC", on(107))
    pruned.replay(labels=[label(loan, 1, 139)], as_of=on(140))
    assert pruned.value(defaults) == before + 1
    pruned.rows("UPDATE coverwatch.coverage SET n = 0 WHERE at = (SELECT max(at) FROM coverwatch.coverage)")
    assert pruned.attempt("verify").status == 1
    pruned.run("verify", "--repair")
    assert frozen_rows(pruned) == frozen != []
    assert "are frozen" in pruned.attempt("rebaseline", "--from", on(10), "--reason", "Too late").err


def test_changed_settings_apply_after_the_frozen_figures(pruned):
    frozen = frozen_rows(pruned)
    small_book().configure(pruned, retention="50d", segments=["purpose"], alpha=0.2).replay(as_of=on(140))
    assert frozen_rows(pruned) == frozen
    latest = pruned.rows("SELECT * FROM segment_status WHERE segment = 'purpose=car'")
    assert [row["threshold"] is not None for row in latest] == [True]
    assert pruned.value("SELECT count(*) FROM alerts WHERE segment = 'region=north' AND state = 'firing'") == 0
    assert (
        pruned.value("SELECT count(*) FROM alerts WHERE (segment, signal, state) = ('all', 'calibration', 'firing')")
        == 1
    )
    pruned.run("verify")


def test_an_applicant_is_erased_and_stays_erased_when_the_topics_are_read_again(new_stream, new_project, kafka):
    stream = new_stream()
    project, book = stream.project, stream.book
    loan = next(event["id"] for event in book.labels if event["default"])
    about_them = [json.dumps(score(loan, pd=2)), json.dumps(score(loan))[:-3], json.dumps(score(loan, 50))]
    about_another = json.dumps(score(f"{loan}7"))[:-3]
    produce(kafka, stream.topics["scores"], [text.encode() for text in [*about_them, about_another]])
    daemon = project.start_daemon()
    stream.send(len(stream.remaining))
    stream.settle()
    assert "6 rows erased" in project.run("erase", loan)

    project.rows("DELETE FROM coverwatch.offsets")
    daemon.wait_for_log("reading", times=2)
    eventually(
        lambda: project.value("SELECT sum(next_offset) FROM coverwatch.offsets") == book.events + 4,
        "the second reading",
    )
    stream.sent = {feed: [event for event in events if event["id"] != loan] for feed, events in stream.sent.items()}
    stream.settle()

    clean = book.configure(new_project())
    clean.replay(stream.sent["scores"], stream.sent["labels"], stream.clock)
    views = ("loans", "labels", "conflicts")
    assert (project.figures(), project.figures(views)) == (clean.figures(), clean.figures(views))
    assert [row["payload"] for row in project.rows("TABLE rejected_events") if row["payload"]] == [about_another]
    project.run("verify")


LEDGER_REFERENCE = {"reference": {"until": "2021-02-04"}, "min_reference": 200}
KEPT = "SELECT segment, cohort_start, n, reference_coverage FROM coverage WHERE segment = ANY (%s) ORDER BY 1, 2"
PSI = "SELECT segment, variable, period_start, psi FROM stability WHERE period_start >= %s ORDER BY 1, 2, 3"


@pytest.fixture(params=["kept", "gone"])
def outlived(request, replayed_book):
    """A book whose reference has left the ledger, and its twin without retention. The north drifts after it."""
    whole, project = replayed_book(140, **LEDGER_REFERENCE), replayed_book(110, retention="31d", **LEDGER_REFERENCE)
    small_book().configure(project, retention="500d", **LEDGER_REFERENCE).replay(as_of=on(140))
    assert project.value("SELECT pruned_before FROM models") > day(56)
    if request.param == "gone":  # as the first release left it
        project.rows("DELETE FROM coverwatch.reference_rows")
    return project, whole


def test_a_new_release_goes_on_from_the_frozen_state(outlived, monkeypatch):
    project, whole = outlived
    for module in (fingerprint, upgrades, checkpoints):
        monkeypatch.setattr(module, "ENGINE_VERSION", module.ENGINE_VERSION + 1)
    assert "restated first" in project.run("verify")
    assert project.value("SELECT causes FROM restatements") == ["changed settings or a new release"]
    assert (project.figures(), project.alerts()) == (whole.figures(), whole.alerts())


@pytest.mark.parametrize(
    "change", [{"psi_floor": 0.3}, {"alpha": 0.2}, {"segments": ["region", "purpose"]}, {"features": ["utilisation"]}]
)
@pytest.mark.slow
def test_changed_settings_keep_what_the_reference_taught(outlived, change):
    project, whole = outlived
    small_book().configure(project, retention="500d", **LEDGER_REFERENCE | change).replay(as_of=on(140))
    small_book().configure(whole, **LEDGER_REFERENCE | change).replay(as_of=on(140))
    frozen_at = project.value("SELECT frozen_at FROM models")
    has_rows = project.value("SELECT count(*) FROM reference_loans") > 0
    compared = ["all", "region=north", *["purpose=car"] * has_rows]
    later = KEPT.replace("ORDER", "AND judged_at > %s ORDER")
    assert project.rows(later, compared, frozen_at) == whole.rows(later, compared, frozen_at) != []
    shifts = [[row for row in each.rows(PSI, frozen_at) if row["segment"] in compared] for each in (project, whole)]
    assert shifts[0] == shifts[1] != []
    project.run("verify")


@pytest.mark.slow
def test_a_reference_whose_loans_are_gone_does_not_replace_the_stored_one(outlived, caplog):
    project, whole = outlived
    earlier = LEDGER_REFERENCE | {"reference": {"until": "2021-01-20"}}
    outcome = small_book().configure(project, retention="500d", **earlier).attempt("replay", "--as-of", on(140))
    assert "the stored reference stays in force" in outcome.err + caplog.text
    assert project.figures() == whole.figures()
