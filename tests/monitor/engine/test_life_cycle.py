"""What becomes of an alert, whichever signal raises it."""

import json

from coverwatch_monitor.data.acceptance import Acceptance, Accepted
from coverwatch_monitor.data.impact import Impact
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.engine.life_cycle import LifeCycle
from coverwatch_monitor.engine.serialization import restore, save
from coverwatch_monitor.signals.base import AlertDetails, AlertTransition
from coverwatch_monitor.times import DAY


class Alerts:
    """A life cycle that is saved and restored at every step."""

    def __init__(self):
        self.cycle, self.out = LifeCycle(), ResultRows()

    def see(self, day, size, severity="warning", segment="all", scope=None, onset=0):
        impact = Impact(scope=scope or segment, onset=onset * DAY, earliest=0, size=size)
        details = None if size is None else AlertDetails(severity, "data", 1, 1, 0, 1, impact=impact)
        self.out.at = day * DAY
        self.cycle.record(self.out, "s", [AlertTransition(segment, details=details, change=details and "updated")])
        return self.step(day)

    def step(self, day, *acceptances):
        self.out.at = day * DAY
        for accepted in [*self.cycle.covered_by(acceptances, self.out.at), *self.cycle.steady_notes(self.out.at)]:
            self.cycle.accept(self.out, accepted, hold=True)
        self.cycle = restore(save(self.cycle), LifeCycle)
        return self

    def accept(self, day, segment="all"):
        alert = Accepted(("s", segment, "", ""), Impact(scope=segment, onset=0, earliest=0))
        return self.step(day, Acceptance(day * DAY, (alert,)))

    def changes(self, segment="all"):
        rows = self.out.records("alert_changes")
        return [(r["at"] // DAY, r["change"]) for r in rows if r["segment"] == segment and r["change"] != "updated"]


def test_an_accepted_alert_is_held_back_until_it_has_doubled():
    alerts = Alerts().see(1, 1.0).accept(2).see(3, 1.9).see(4, 2.1)
    assert alerts.changes() == [(1, "fired"), (2, "accepted"), (4, "fired")]


def test_an_accepted_alert_fires_again_if_it_becomes_more_severe_or_ends_and_returns():
    assert Alerts().see(1, 1.0).accept(2).see(3, 1.0, "critical").changes()[-1] == (3, "fired")
    assert Alerts().see(1, 1.0).accept(2).see(3, None).see(4, 1.0).changes()[1:] == [(2, "accepted"), (4, "fired")]


def test_accepting_ends_the_alerts_with_that_scope_and_no_others():
    alerts = Alerts().see(1, 1.0).see(1, 1.0, segment="a", scope="all").see(1, 5.0, segment="b").accept(2)
    assert alerts.changes("a") == [(1, "fired"), (2, "accepted")]
    assert alerts.changes("b") == [(1, "fired")]


def test_an_alert_that_a_restatement_puts_off_is_still_accepted_but_a_later_change_is_not():
    assert Alerts().accept(2).see(5, 1.0).changes() == [(5, "fired"), (5, "accepted")]
    assert Alerts().accept(2).see(5, 1.0, onset=3).changes() == [(5, "fired")]


def test_a_note_settles_a_quarter_after_it_stops_growing_and_a_warning_never():
    note, warning = Alerts(), Alerts()
    for day in range(0, 400, 10):
        note.see(day, 1.5 ** min(day // 10, 5), "info")
        warning.see(day, 1.0)
    assert note.changes() == [(0, "fired"), (140, "settled")]
    assert warning.changes() == [(0, "fired")]


def test_each_note_of_a_run_must_be_steady_for_twice_as_long():
    alerts = Alerts()
    for day in range(0, 700, 10):
        began = max((at for at, change in alerts.changes() if change == "settled"), default=0)
        alerts.cycle.held.clear()  # as if its signal had taken a new level, and left it at once
        alerts.see(day, 1.0, "info", onset=began)
    assert [day for day, change in alerts.changes() if change == "settled"] == [90, 280, 650]


def test_of_several_causes_that_claim_a_segment_in_one_look_only_the_last_is_written():
    def claim(scope, change="superseded"):
        impact = Impact(scope=scope, onset=0, earliest=0)
        return AlertTransition("a", details=AlertDetails("warning", "data", 1, 1, 0, 1, impact=impact), change=change)

    def written(*transitions):
        out = ResultRows()
        cycle.record(out, "s", list(transitions))
        rows = out.records("alert_changes")
        return [(row["change"], row["impact"] and json.loads(row["impact"])["scope"]) for row in rows]

    cycle = LifeCycle()
    assert written(claim("b"), claim("c")) == [("fired", "c")]
    assert written(claim("c", "updated"), claim("d"), claim("e")) == [("superseded", ""), ("fired", "e")]
    assert written(claim("f"), AlertTransition("a", change="superseded")) == [("superseded", "")]
    assert not cycle.open
