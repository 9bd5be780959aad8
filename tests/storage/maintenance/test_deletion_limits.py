"""What retention must wait for, and what retention and erasure must reach."""

import pytest

from tests.support.books import label, on, score

LOANS = "SELECT count(*) FROM loans"
SCORES = [score(f"L{number}", number / 3, 0.05 + number % 7 / 20) for number in range(360)]
LABELS = [
    label(event["id"], int(number % 6 == 0), number / 3 + 7) | {"scored_at": event["scored_at"]}
    for number, event in enumerate(SCORES[:340])
]
REFERENCE = [event | {"id": f"R{event['id']}", "default": int(number % 5 == 0)} for number, event in enumerate(SCORES)]


@pytest.fixture(params=["once", "repeated"])
def settings(request):
    return {"horizon": "7d", "grace": "1d", "period": "month", "scoring": request.param}


def let_days_pass(project, days):
    moved = ", ".join(f"{name} = {name} - interval '{days} days'" for name in ("retention_due", "held_until"))
    project.rows(f"UPDATE coverwatch.models SET {moved}")
    project.replay()


@pytest.mark.slow
@pytest.mark.parametrize("feed", ["outcomes", "undated", "defaults_only"])
def test_loading_the_feeds_one_after_the_other_gives_the_figures_of_loading_them_together(new_project, settings, feed):
    labels = [event | {"observed_at": None} for event in LABELS] if feed == "undated" else LABELS
    if feed == "defaults_only":
        settings, labels = settings | {"label_feed": feed}, [event for event in labels if event["default"]]
    together, apart = new_project().configure(**settings), new_project().configure(**settings, retention="20d")
    together.replay(SCORES, labels, on(120))
    half = len(labels) // 2
    for scores, more in ((SCORES, []), ([], labels[:half]), ([], labels[half:])):
        apart.replay(scores, more, on(120))
    assert apart.figures() == together.figures()
    assert apart.value(LOANS) < len(SCORES)


def test_loans_whose_labels_never_come_go_after_thirty_days(project, settings):
    project.configure(**settings, retention="20d").replay(SCORES)
    let_days_pass(project, 29)
    assert project.value(LOANS) == len(SCORES)
    let_days_pass(project, 2)
    assert project.value(LOANS) < len(SCORES)


@pytest.mark.slow
@pytest.mark.parametrize("before", [{}, {"retention": "2000d"}])
def test_a_shortened_retention_can_be_undone_for_a_week(project, before, caplog):
    settings = {"horizon": "7d", "grace": "1d", "period": "month"}
    project.configure(**settings, **before).replay(SCORES, LABELS)
    assert "starts deleting on" in project.configure(**settings, retention="20d").attempt("replay").err + caplog.text
    let_days_pass(project, 6)
    project.configure(**settings, **before).replay()
    for retention in ("20d", "25d"):  # longer than the last, but not than the one in force
        project.configure(**settings, retention=retention).replay()
        let_days_pass(project, 6)
    assert project.value(LOANS) == len(SCORES)
    let_days_pass(project, 2)
    assert project.value(LOANS) < len(SCORES)


def test_undated_labels_of_removed_loans_are_not_kept_but_one_that_awaits_its_score_is(project, settings):
    undated = [event | {"observed_at": None} for event in LABELS]
    project.configure(**settings, retention="20d").replay(SCORES, undated)
    assert project.value(LOANS) < len(SCORES)
    project.replay(labels=[*undated, label("to come", 1) | {"scored_at": on(119)}])
    assert project.rows("SELECT id FROM labels WHERE orphan") == [{"id": "to come"}]


@pytest.mark.slow
def test_an_erasure_reaches_the_reference_and_models_added_later(new_project, settings):
    project, clean = new_project(), new_project()
    settings |= {"reference": "reference.jsonl", "min_reference": 100}
    gone = ("L6", "RL5", "unusable")
    events = [*REFERENCE, score("unusable", pd=7)], SCORES, LABELS
    for each, without in ((project, ()), (clean, gone)):
        reference, scores, labels = ([event for event in feed if event["id"] not in without] for feed in events)
        each.write("reference.jsonl", reference)
        each.configure(**settings).replay(scores, labels)
    assert "4 rows erased; 0 of the ids had none" in project.run("erase", *gone)
    assert project.figures() == clean.figures()

    project.configure(**settings, others={"later": settings}).replay()
    files = "--scores", project.folder / "scores.jsonl", "--labels", project.folder / "labels.jsonl"
    project.run("replay", "--model", "later", *files)
    for query in ("SELECT id FROM loans", "SELECT id FROM labels", "SELECT row_number, pd FROM reference_loans"):
        for model in ("m", "later"):
            assert project.rows(f"{query} WHERE model = %s ORDER BY 1", model) == clean.rows(f"{query} ORDER BY 1")
    assert project.value("SELECT count(payload) FROM rejected_events") == 0


@pytest.mark.slow
def test_a_reference_stored_without_ids_loses_an_erased_row_when_its_file_is_read_again(project):
    project.write("reference.jsonl", REFERENCE)
    project.configure(horizon="7d", period="month", reference="reference.jsonl").replay(SCORES[:50])
    project.rows("UPDATE coverwatch.reference_rows SET id_hash = NULL")  # as the first release left it
    project.rows("UPDATE coverwatch.model_references SET origin = NULL")
    project.run("erase", "--model", "m", "RL5")
    project.replay()
    assert project.value("SELECT count(*) FROM reference_loans") == len(REFERENCE) - 1
    project.run("verify")
