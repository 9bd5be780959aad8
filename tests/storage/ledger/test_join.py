"""What the ledger makes of scores and labels, in whichever order they come."""

import pytest

from tests.support.books import day, label, on, score

SETTINGS = {"horizon": "10d", "grace": "2d", "min_reference": 1}
CASES = {
    # labels of one loan, and its outcome in a feed of outcomes and in a feed of defaults
    "silence": ([], None, 0),
    "a default": ([(1, 5)], 1, 1),
    "a repayment": ([(0, 10)], 0, 0),
    "a default past the horizon": ([(1, 12, 11)], 0, 0),
    "a default on the horizon": ([(1, 12, 10)], 1, 1),
    "an undated default reported past the horizon": ([(1, 12)], 1, 0),
    "a default that is reported again past the horizon": ([(1, 5), (1, 12)], 1, 1),
    "a default corrected to good": ([(1, 5), (0, 6)], 0, 0),
    "good corrected to a default": ([(0, 5), (1, 6)], 1, 1),
    "a tie goes to the default": ([(0, 5), (1, 5)], 1, 1),
    "an undated correction does not win": ([(1, None), (0, None)], 1, 1),
    "a dated correction beats an undated label": ([(1, None), (0, 6)], 0, 0),
    "a default long before the score": ([(1, 5, -32)], None, 0),
    "a default reported long before the score": ([(1, -32)], None, 0),
    "a default in the month of the score": ([(1, 5, -30)], 1, 1),
    "a correction after the clock waits": ([(1, 5), (0, 30)], 1, 1),
}


@pytest.mark.parametrize("feed", ["outcomes", "defaults_only"])
@pytest.mark.parametrize("labels_first", [False, True])
def test_outcomes(project, feed, labels_first):
    project.configure(**SETTINGS, label_feed=feed, min_labelled=0)
    labels = [label(case, *fields) for case, (said, *_) in CASES.items() for fields in said]
    feeds = [{"scores": [score(case) for case in CASES]}, {"labels": labels[::-1] if labels_first else labels}]
    for events in feeds[::-1] if labels_first else feeds:
        project.replay(**events, as_of=on(20))
    expected = {case: outcomes[feed == "defaults_only"] for case, (_, *outcomes) in CASES.items()}
    assert {row["id"]: row["outcome"] for row in project.rows("TABLE loans")} == expected
    known = [outcome for outcome in expected.values() if outcome is not None]
    assert project.rows("SELECT n, defaults FROM coverage") == [{"n": len(known), "defaults": sum(known)}]
    conflicts = {row["id"] for row in project.rows("TABLE conflicts")}
    assert conflicts == {case for case in CASES if "tie" in case or "undated c" in case or "undated l" in case}


def test_a_default_long_before_its_score_is_named(project):
    project.configure(**SETTINGS, label_feed="defaults_only")
    files = ["--scores", project.write("s", [score("a"), score("b")])]
    files += ["--labels", project.write("l", [label("a", 1, None, -800), label("b", 1, None, 3)])]
    for said in (project.attempt("check", *files).out, project.attempt("replay", *files).err):
        assert "for 1 of 2 sampled loans: 'a' defaulted on 2018-10-24" in " ".join(said.split())


@pytest.mark.slow
@pytest.mark.parametrize("feed", ["outcomes", "defaults_only"])
@pytest.mark.parametrize("first", [(1, 33), (1, 33, 32)])
def test_a_default_that_is_reported_twice_counts_once_in_the_vintages(new_project, feed, first):
    at_once, in_order = (new_project().configure(horizon="30d", label_feed=feed) for _ in range(2))
    labels = [label("a", *first), label("a", 1, 45, 25)]
    at_once.replay([score("a")], labels, on(70))
    in_order.replay([score("a")], labels[:1], on(40))
    in_order.replay(labels=labels[1:], as_of=on(70))
    assert at_once.value("SELECT sum(defaults) FROM coverwatch.vintages") == 1
    assert in_order.figures() == at_once.figures()
    in_order.run("verify")


def test_silence_means_repaid_only_at_maturity_and_only_for_accepted_loans(project):
    project.configure(**SETTINGS, label_feed="defaults_only")
    project.replay([score("old"), score("declined", accepted=False), score("young", 5)], as_of=on(13))
    assert {row["id"]: row["outcome"] for row in project.rows("TABLE loans")} == {
        "old": 0,
        "declined": None,
        "young": None,
    }
    assert project.value("SELECT awaiting_label FROM segment_status") == 1


@pytest.mark.parametrize("order", [1, -1])
def test_the_earlier_score_wins_and_the_conflict_shows(project, order):
    project.configure(**SETTINGS)
    for version in [score("a", 1, 0.2), score("a", 3, 0.4), score("a", 1, 0.2)][::order][1:]:
        project.replay([version, score("b", 2)], as_of=on(5))
    assert project.rows("SELECT scored_at, pd FROM loans WHERE id = 'a'") == [{"scored_at": day(1), "pd": 0.2}]
    assert [version["pd"] for version in project.value("SELECT versions FROM conflicts")] == [0.2, 0.4]
    assert [row["period_start"] for row in project.rows("TABLE estimates ORDER BY 3")] == [day(1), day(2)]


def test_a_cohort_is_judged_at_its_end_plus_horizon_plus_grace_and_no_sooner(project):
    project.configure(**SETTINGS).replay([score("a", 0.5)], [label("a", 1, 3)], on(12.999))
    assert project.rows("TABLE coverage") == []
    project.replay(as_of=on(13))
    assert project.rows("SELECT cohort_start, judged_at FROM coverage") == [
        {"cohort_start": day(0), "judged_at": day(13)}
    ]


def test_reading_a_file_again_can_add_a_feature(project):
    events = [score("a", income=10, zone="x")]
    project.configure(**SETTINGS, features=["zone"]).replay(events)
    assert project.value("SELECT fields FROM loans") == {"zone": "x"}
    project.configure(**SETTINGS, features=["zone", "income"]).replay(events)
    assert project.value("SELECT fields FROM loans") == {"zone": "x", "income": 10}
