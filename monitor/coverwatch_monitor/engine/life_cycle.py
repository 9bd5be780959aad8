"""The life of an alert: it fires, is updated or superseded, and then recovers, settles, is accepted or is fixed."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from math import nan

import msgspec
import numpy as np

from coverwatch_monitor.data.acceptance import Acceptance, Accepted
from coverwatch_monitor.data.impact import MATERIAL, SEVERITIES, AlertKey, Cause, Impact, Severity
from coverwatch_monitor.data.results import ResultRows
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.signals.base import MOST_UPDATES, AlertDetails, AlertTransition, Evidence, write_transition
from coverwatch_monitor.times import QUARTER


class OpenAlert(SavedState, dict=True):
    """What was last written of an alert."""

    severity: Severity
    cause: Cause
    encoded: str  # its impact
    written_at: int
    steady_since: int  # when it last grew materially, or changed its severity
    steady_size: float | None = None
    # For one that was written at the last look that bore it out: the end of that look.
    shown_until: int | None = None

    @cached_property
    def impact(self) -> Impact:
        return msgspec.json.decode(self.encoded, type=Impact)


class LifeCycle(SavedState):
    """Decides what becomes of each alert, and writes it to `alert_changes`."""

    open: dict[AlertKey, OpenAlert] = {}
    # Accepted alerts whose signal takes no new level. They are held back until they end, or clearly grow.
    held: dict[AlertKey, OpenAlert] = {}
    # The instant, key and scope of each accepted alert that a restatement has put off until after it was accepted.
    awaited: list[tuple[int, AlertKey, str]] = []
    # For each subject and scope: when its last note settled, and for how long that had to be steady.
    settled: dict[tuple[str, ...], tuple[int, int]] = {}

    def weigh(self, out: ResultRows, signal: str, evidence: Evidence, look_end: int) -> None:
        """Fire, update, supersede and resolve a signal's alerts by the evidence of one look."""
        endings = [evidence.transition(row, column) for row, column in np.argwhere(evidence.ended).tolist()]
        shown = [evidence.transition(row, column, "superseded") for row, column in np.argwhere(evidence.began).tolist()]
        for column in np.flatnonzero(evidence.goes_on.any(axis=0)).tolist():
            shown += self._updates(signal, evidence, column)
        self.record(out, signal, [*self._dated(signal, endings), *endings, *shown])
        for key in self.open.keys() & (_key(signal, transition) for transition in shown):
            self.open[key].shown_until = look_end

    def record(self, out: ResultRows, signal: str, transitions: list[AlertTransition], end: str = "recovered") -> None:
        """Apply transitions. `end` is how an alert resolves if its transition does not say."""
        for transition in _not_superseded(signal, transitions):
            key, details = _key(signal, transition), transition.details
            if details is None or transition.change == "superseded":
                self.held.pop(key, None)
                if self.open.pop(key, None):
                    write_transition(out, signal, replace(transition, details=None), transition.change or end)
            if details is None or (key in self.open and transition.change != "updated"):
                continue
            alert = _followed(self.open.get(key), transition.segment, details, out.at)
            if key not in self.held or _is_worse(alert, self.held[key]):
                write_transition(out, signal, transition, "updated" if key in self.open else "fired")
                self.open[key] = alert
                self.held.pop(key, None)

    def end(self, out: ResultRows, how: str, is_over: Callable[[AlertKey], bool]) -> list[AlertKey]:
        """End the alerts that `is_over` picks, whether open or held back, and return them."""
        keys = sorted(filter(is_over, [*self.open, *self.held]))
        for signal, segment, variable, aspect in keys:
            self.record(out, signal, [AlertTransition(segment, variable, aspect=aspect)], how)
        return keys

    def accept(self, out: ResultRows, accepted: Accepted, *, hold: bool) -> None:
        """Resolve an alert as the new normal. With `hold`, its signal cannot raise it again at that size."""
        alert = self.open.get(accepted.key)
        self.end(out, accepted.resolution, accepted.key.__eq__)
        if hold and alert is not None:
            self.held[accepted.key] = alert

    def covered_by(self, acceptances: Iterable[Acceptance], now: int) -> list[Accepted]:
        """Return the open alerts on the changes that people accept now. Any not yet open is awaited a quarter."""
        due = [(one.at, alert.key, alert.impact.scope) for one in acceptances for alert in one.alerts] + self.awaited
        # A restatement can also move a change's alerts to other segments, so all those with its scope are taken.
        changes = {(_subject(key), scope): at for at, key, scope in due}
        changes |= {(_subject(key), self.open[key].impact.scope): at for at, key, _ in due if key in self.open}
        covered = [
            Accepted(key, alert.impact)
            for key, alert in (sorted(self.open.items()) if due else ())
            if (at := changes.get((_subject(key), alert.impact.scope))) and (at == now or alert.impact.onset < at)
        ]
        found = {_subject(accepted.key) for accepted in covered}
        self.awaited = [(at, key, scope) for at, key, scope in due if _subject(key) not in found and now < at + QUARTER]
        return covered

    def steady_notes(self, now: int) -> list[Accepted]:
        """Return the notes that have been steady for a quarter. Those on one change settle together.

        A note that follows on from a settled one must be steady twice as long, or a creep would give no end of them.
        """
        changes = defaultdict(list)
        for key, alert in self.open.items():
            changes[*_subject(key), alert.impact.scope].append((alert.written_at, key[1] == alert.impact.scope, key))
        settling = []
        for change, alike in changes.items():
            newest, (settled_at, wait) = self.open[max(alike)[-1]], self.settled.get(change, (0, 0))
            wait = 2 * wait if wait and newest.impact.onset < settled_at + QUARTER else QUARTER
            is_note = all(self.open[key].severity == "info" for *_, key in alike)
            if is_note and now - newest.steady_since >= wait:
                self.settled[change] = now, wait
                settling += [key for *_, key in alike]
        return [Accepted(key, self.open[key].impact, "settled") for key in sorted(settling)]

    def _updates(self, signal: str, evidence: Evidence, column: int) -> Iterator[AlertTransition]:
        """Yield an update for each scope that the strongest alerts point to, and for those whose standing changed."""
        rows = np.flatnonzero(evidence.goes_on[:, column])
        strongest = rows[np.argsort(-evidence.strength[rows, column], kind="stable")[:MOST_UPDATES]]
        updates = [evidence.transition(row, column, "updated") for row in strongest.tolist()]
        told = set()
        for update in sorted(updates, key=lambda one: _standing(one)[0] != one.segment):
            standing, known = _standing(update), self.open.get(_key(signal, update))
            if standing not in told or known is None or (known.impact.scope, known.severity) != standing:
                yield update
            else:
                known.shown_until = None
            told.add(standing)

    def _dated(self, signal: str, endings: list[AlertTransition]) -> Iterator[AlertTransition]:
        """Yield updates that say when changes ended: with the last look that bore them out, well before it is sure."""
        for ending in endings:
            if (alert := self.open.get(_key(signal, ending))) and alert.shown_until is not None:
                impact = msgspec.structs.replace(alert.impact, ended_at=alert.shown_until)
                details = AlertDetails(alert.severity, alert.cause, nan, nan, impact.onset, 0, impact=impact)
                yield replace(ending, details=details, change="updated")


def _key(signal: str, transition: AlertTransition) -> AlertKey:
    return signal, transition.segment, transition.variable, transition.aspect


def _not_superseded(signal: str, transitions: list[AlertTransition]) -> list[AlertTransition]:
    """Leave out the transitions that a later one supersedes, as when several causes claim one segment in one look.

    The rows of one step are stored in no order, so they can tell of only one change of hands.
    """
    last = {_key(signal, one): at for at, one in enumerate(transitions) if one.change == "superseded"}
    return [one for at, one in enumerate(transitions) if at >= last.get(_key(signal, one), 0)]


def _subject(key: AlertKey) -> tuple[str, ...]:
    return key[0], *key[2:]


def _standing(update: AlertTransition) -> tuple[str, Severity]:
    assert update.details is not None
    return update.details.impact.scope if update.details.impact else update.segment, update.details.severity


def _followed(known: OpenAlert | None, segment: str, details: AlertDetails, at: int) -> OpenAlert:
    """Return an alert as it stands with these details. Its numbers are rounded, as they are stored."""
    impact = details.impact or Impact(scope=segment, onset=details.since, earliest=details.since)
    alert = OpenAlert(details.severity, details.cause, impact.encoded(), at, at)
    size = alert.steady_size = alert.impact.size
    if known and known.severity == alert.severity and not _has_grown(size, known.steady_size, 1 + MATERIAL):
        alert.steady_since, alert.steady_size = known.steady_since, known.steady_size or size
    return alert


def _has_grown(size: float | None, before: float | None, factor: float) -> bool:
    return size is not None and before is not None and abs(size) > factor * abs(before)


def _is_worse(alert: OpenAlert, before: OpenAlert) -> bool:
    """Return whether an alert is more severe than it was, has turned round, or has doubled."""
    more_severe = SEVERITIES.index(alert.severity) > SEVERITIES.index(before.severity)
    turned = alert.impact.direction != before.impact.direction
    return more_severe or turned or _has_grown(alert.impact.size, before.impact.size, 2)
