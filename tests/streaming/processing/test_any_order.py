"""The one rule: figures are a function of the ledger, the reference, the settings and the clock."""

import random

import pytest

from coverwatch_streaming.processing import slices
from tests.support.books import label, on, score

SETTINGS = {
    "horizon": "14d",
    "grace": "3d",
    "period": "week",
    "segments": ["grade"],
    "features": ["income"],
    "protected": ["sex"],
    "min_reference": 20,
    "min_labelled": 0.7,
    "gamma": 0.05,
    "calibration_window": "14d",
    "stability_window": "14d",
    "alpha_band": [0.02, 0.2],
    "psi_limit": 0.3,
}
DAYS, END = 120, 160


def draw_book(seed):
    """A reference, and events with rival scores, corrections, late and undated labels, gaps and duplicates."""
    chance = random.Random(seed)

    def applicant(loan, at, grades):
        fields = {"grade": chance.choice(grades), "income": chance.choice([None, 1, 2, 3]), "sex": chance.choice("FM")}
        return score(loan, at, chance.choice([0.05, 0.2, chance.random()]), accepted=chance.random() < 0.9, **fields)

    reference = [
        applicant(n, -100, "AB") | label(n, int(chance.random() < 0.4), chance.uniform(-99, -88)) for n in range(90)
    ]
    events = []
    for loan in range(300):
        at = chance.choice([chance.randrange(DAYS), chance.uniform(0, DAYS)])
        for version in range(chance.choices([0, 1, 2], [1, 20, 2])[0]):
            events.append(("scores", applicant(loan, at + version * chance.choice([0, 9]), "ABC")))
        for _ in range(chance.choices([0, 1, 2, 3], [1, 12, 3, 1])[0]):
            observed = chance.choice([None, at + chance.uniform(-1, 17), at + 14, at + chance.uniform(0, 60)])
            defaulted = chance.choice([None, None, at + chance.uniform(0, 20)])
            events.append(("labels", label(loan, int(chance.random() < 0.3), observed, defaulted)))
    return reference, events + chance.sample(events, 40)


def by_feed(events):
    return [[event for kind, event in events if kind == feed] for feed in ("scores", "labels")]


# Any two of a feed, a number of stragglers and a size of slice meet in some case.
@pytest.mark.parametrize(
    ("seed", "feed", "stragglers", "slice_loans", "clocks"),
    [
        (0, "outcomes", 3, 40, [30, 30]),
        (1, "outcomes", 20, 100_000, [45, 77, 101, 133, END]),
        (2, "outcomes", 700, 40, [64, 125]),
        (3, "defaults_only", 3, 100_000, [END, END]),
        (4, "defaults_only", 20, 40, [52, 96, 141]),
        (5, "defaults_only", 700, 100_000, [38, 83, 84, 150]),
    ],
)
@pytest.mark.slow
def test_any_order_and_batching_ends_in_the_same_figures(
    new_project, monkeypatch, seed, feed, stragglers, slice_loans, clocks
):
    reference, events = draw_book(seed)
    clean, shuffled = new_project(), new_project()
    settings = SETTINGS | {"label_feed": feed, "thresholds_follow": ("outcomes", "applicants")[seed % 2]}
    for project in (clean, shuffled):
        project.configure(**settings, reference=project.write("reference.jsonl", reference)).replay(as_of=on(0))
        project.run("adjustments", "add", "--odds-ratio", 3, "--from", on(31), "--for", "70d", "--reason", "A test")
    clean.replay(*by_feed(events), on(END))

    monkeypatch.setattr(slices, "SLICE_LOANS", slice_loans)
    random.Random(seed).shuffle(events)
    shuffled.replay(*by_feed(events[stragglers:]), on(clocks[0]))
    for number, clock in enumerate([*clocks[1:], END]):
        shuffled.replay(*by_feed(events[number : stragglers : len(clocks)]), on(clock))

    assert clean.value("SELECT count(*) FROM coverage WHERE status = 'judged'") > 10
    assert clean.value("SELECT count(*) FROM proofs") > 5
    views = ("loans", "conflicts", "segment_status", "proofs")
    assert shuffled.figures() == clean.figures()
    assert shuffled.figures(views) == clean.figures(views)
    assert shuffled.alerts() == clean.alerts()
    assert "all match" in shuffled.run("verify")


@pytest.mark.slow
def test_loans_that_tie_on_date_and_pd_give_the_same_last_digit_in_either_order(new_project):
    """As in any export with dates and rating grades. Their thresholds differ, so the order of a sum would show."""
    chance = random.Random(0)
    reference = [
        score(n, -100, pd, grade=grade) | label(n, 0) for n, (grade, pd) in enumerate([("A", 0.4), ("B", 0.95)] * 100)
    ]
    scores = [score(n, n % 60, 0.3, grade=chance.choice("AB")) for n in range(3000)]
    figures = []
    for events in (scores, scores[::-1]):
        project = new_project()
        project.configure(
            horizon="14d", segments=["grade"], min_reference=20, reference=project.write("reference.jsonl", reference)
        )
        project.replay(events, as_of=on(61))
        figures.append(project.figures())
    assert len(figures[0]["estimates"]) == 180
    assert figures[0] == figures[1]
