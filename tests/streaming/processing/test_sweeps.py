"""New periods and their alerts go on while the past is restated."""

import signal
from contextlib import closing

import pytest

from coverwatch_monitor.times import NEVER, to_micros
from coverwatch_storage.db.connection import Database
from coverwatch_storage.models.records import load_model
from coverwatch_streaming.files.loading import load_files
from coverwatch_streaming.files.source import examine
from coverwatch_streaming.processing import pacing
from coverwatch_streaming.processing.runner import EngineRunner, has_unfinished_work
from tests.support import saboteur
from tests.support.books import day, label, on, small_book


class Live:
    """The small book up to a day, worked a slice at a time. Each slice has a new runner, as if on another worker."""

    def __init__(self, project, database, today, **settings):
        self.project, self.database, self.today, book = project, database, today, small_book()
        self.events = {"scores": list(book.scores), "labels": list(book.labels)}
        self._good = [event["id"] for event in book.labels if not event["default"]]
        book.configure(project, **settings).replay(book.scores, book.labels, on(today))

    @property
    def model(self):
        with self.database.session() as connection:
            return load_model(connection, "m")

    def send(self, feed, events):
        self.events[feed] += events
        source = examine(self.project.write("late.jsonl", events), self.model.settings, feed)
        load_files(self.database, self.model, [source])

    def correct(self, loans=1):
        self.send("labels", [label(self._good.pop(0), 1, self.today) for _ in range(loans)])

    def advance(self, days):
        self.today += days
        return EngineRunner(self.database, "m", live=True).advance(to_micros(day(self.today)))

    def sweep_once(self):
        return next(EngineRunner(self.database, "m", live=True).sweep(), None)

    def check_against(self, clean):
        self.project.replay(as_of=on(self.today))
        small_book().configure(clean).replay(self.events["scores"], self.events["labels"], on(self.today))
        assert self.project.figures() == clean.figures()
        assert (self.project.alerts(), self.project.incidents()) == (clean.alerts(), clean.incidents())
        assert self.project.rows("TABLE coverwatch.held_rows") == []


@pytest.fixture
def start(project, monkeypatch):
    monkeypatch.setattr(pacing, "SHORT_PERIODS", 0)  # as in a large book, no sweep is short enough to wait for
    monkeypatch.setattr(pacing, "_REST", 0)
    with closing(Database(project.url)) as database:
        yield lambda today, **settings: Live(project, database, today, **settings)


@pytest.mark.slow
def test_under_a_trickle_new_periods_alert_and_every_sweep_ends(start, project, new_project):
    live = start(59)
    assert project.alerts() == []
    while live.today < 115:
        live.correct()
        list(live.advance(7))
        assert live.model.stale
        assert not has_unfinished_work(live.model)
        for _ in range(3):
            live.sweep_once()
            live.correct()
    assert {"psi", "calibration"} <= {alert["signal"] for alert in project.alerts()}
    assert project.value("SELECT count(finished_at) FROM restatements") >= 2
    assert "late or corrected labels" in " ".join(project.run("status").split())
    assert "await a restatement" in project.run("verify")
    live.check_against(new_project())


@pytest.mark.slow
def test_no_alert_comes_from_half_restated_figures_and_kill_9_loses_nothing(start, project, new_project):
    live = start(66)
    # These make a break in the last week of the sweep's first slice. Only its second slice ends that.
    week = [event for event in small_book().scores if on(17) <= event["scored_at"] < on(24)]
    live.send("scores", [event | {"id": f"late-{event['id']}", "utilisation": None} for event in week[:90]])
    live.sweep_once()
    assert "are done up to 2021-01-29. New periods and alerts go on" in " ".join(project.run("status").split())
    list(live.advance(14))
    assert day(66) < max(alert["fired_at"] for alert in project.alerts())
    for step in saboteur.SWEEP_STEPS:
        killed = project.start_daemon("--as-of", on(80), program=saboteur.program("SIGKILL", step), command="replay")
        assert killed.process.wait(90) == -signal.SIGKILL, killed.log
        assert day(24) not in {alert["fired_at"] for alert in project.alerts()}
        assert "await a restatement" in project.run("verify")
    live.check_against(new_project())
    assert {bool(alert["resolved_at"]) for alert in project.alerts() if alert["fired_at"] == day(24)} == {True}


@pytest.mark.slow
def test_new_periods_wait_for_a_flood_and_for_a_short_sweep(start, monkeypatch):
    live = start(66)
    live.correct(100)
    next(live.advance(7))
    assert (live.model.computed_to, live.model.alerts_due) == (to_micros(day(66)), True)
    assert "New periods and alerts wait" in " ".join(live.project.run("status").split())
    list(live.advance(0))

    monkeypatch.setattr(pacing, "SHORT_PERIODS", 60)
    live.correct()
    reached = [done.reached for done in live.advance(7)]
    assert reached[0] < to_micros(day(73)) < reached[-1]
    assert not live.model.stale


@pytest.mark.slow
def test_a_sweep_rests_and_a_command_ends_under_a_trickle(start, monkeypatch):
    live = start(66)
    monkeypatch.setattr(pacing, "rest_until", lambda _: NEVER)
    live.correct()
    for _ in EngineRunner(live.database, "m").advance():
        live.correct()
    assert live.project.value("SELECT count(finished_at) FROM restatements") == 2
    assert live.sweep_once() is None
    assert live.model.stale


@pytest.mark.slow
def test_retention_goes_on_under_a_trickle_and_freezes_nothing_half_restated(start, project, new_project):
    live = start(73, retention="50d")
    assert project.value("SELECT frozen_at FROM models") is None
    live.correct()
    list(live.advance(60))
    assert project.value("SELECT frozen_at FROM models") is None
    loans = iter(project.rows("SELECT id FROM loans WHERE outcome = 0 AND scored_at > %s ORDER BY scored_at", on(85)))
    while project.value("SELECT count(finished_at) FROM restatements") < 1:
        live.send("labels", [label(next(loans)["id"], 1, live.today)])
        live.sweep_once()
    assert live.model.stale
    assert project.value("SELECT frozen_at FROM models") is not None
    live.check_against(new_project())
