"""The part of the `volume` signal that watches the whole book, day by day."""

import numpy as np

from coverwatch_monitor.arrays import Floats, empty
from coverwatch_monitor.data.impact import Cause, Impact, Severity
from coverwatch_monitor.saved import SavedState
from coverwatch_monitor.signals.base import AlertDetails, AlertTransition, Evidence, SignalResult
from coverwatch_monitor.stats.detection.daily_volume import (
    BATCH_SPAN,
    FEWEST_APPLICANTS,
    HISTORY_DAYS,
    LONG_FACTOR,
    find_change,
)
from coverwatch_monitor.stats.estimates import ratio_estimate
from coverwatch_monitor.times import DAY
from coverwatch_monitor.tracks.context import EvaluationContext

ASPECTS = ("surge", "fall")
# A fall to under this share is a broken feed or channel, and not trade.
STOPPED_BELOW = 0.25
_RECOVERED_WITHIN = (1 + LONG_FACTOR) / 2
# By then the new level is the usual one.
_EXPIRES_AFTER_DAYS = 120


class BookVolume(SavedState):
    """The applicants of each of the last days, and the change that is open."""

    counts: Floats = empty(np.float64)  # up to the day before `today`
    today: int = 0
    direction: int = 0  # of the open change
    onset: int = 0
    usual: Floats = empty(np.float64)  # before the onset: by day modulo seven, or one number for a book in batches

    def add(self, first_day: int, counts: Floats, closed: list[bool]) -> None:
        """Append whole days. After a silence as long as the history, it starts again.

        A day on which the lender is `closed` counts as that weekday lately has, so it begins no change and ends none.
        """
        gap = min(first_day - self.today, HISTORY_DAYS) if len(self.counts) else 0
        history = np.concatenate([self.counts, np.zeros(gap), counts])
        for day in np.flatnonzero(closed) + len(history) - len(counts):
            if len(same_weekday := history[day::-7][1 : 2 if self.direction else 6]):
                history[day] = np.median(same_weekday)
        self.counts = history[-HISTORY_DAYS:]
        self.today = first_day + len(counts)
        if not self.direction and self.counts[0] == 0:
            self.counts = np.trim_zeros(self.counts, "f")

    def look(self, context: EvaluationContext, limit: float) -> SignalResult:
        if self.direction:
            return self._follow(context)
        direction, days, usual = find_change(self.counts, limit)
        self.usual = usual[(np.arange(len(usual)) - self.today) % len(usual)]
        start, end = context.settings.days.start(self.today - days), context.settings.days.start(self.today)
        delay = round(context.settings.closed_between(start, end) / DAY) if len(usual) == 1 and direction < 0 else 0
        if not direction or self.counts[-days - delay : -days].any():  # a closure can put off a batch
            return SignalResult()
        self.direction, self.onset = direction, self.today - days
        return self._evidence(context, began=True)

    def take_as_usual(self) -> None:
        """Keep only the latest days of the open change, and judge those to come against them."""
        days = min(self.today - self.onset, 2 * BATCH_SPAN)
        self.direction, self.counts = 0, np.trim_zeros(self.counts[-days:], "f")

    def healthy_range(self, days: int) -> tuple[float, float]:
        """Return the counts for the last days beyond which a lasting change alerts, or NaN if they are not known."""
        usual = self._expected(days).sum() if self.usual.any() and (len(self.usual) > 1 or days >= 28) else np.nan
        return usual / LONG_FACTOR, usual * LONG_FACTOR

    def _follow(self, context: EvaluationContext) -> SignalResult:
        lasted = self.today - self.onset
        span = BATCH_SPAN if len(self.usual) == 1 else 7 * int(np.ceil(2 * FEWEST_APPLICANTS / self.usual.sum()))
        level = (self.counts[-span:].sum() + 0.5) / self._expected(span).sum()
        batch = 2 if len(self.usual) == 1 and self.direction > 0 else 1  # a span can hold two batches
        if level**self.direction < _RECOVERED_WITHIN * batch:
            # The days of the change must not become the standard for those after it.
            if batch == 1 and len(self.usual) > 1:
                self.counts[-lasted:] = self._expected(min(lasted, len(self.counts)))
            else:
                self.counts = self.counts[:0]
            ended, self.direction = self._evidence(context, ended=True), 0
            return ended
        if lasted >= _EXPIRES_AFTER_DAYS and self.counts[-BATCH_SPAN:].any():
            expired = AlertTransition("all", aspect=ASPECTS[self.direction < 0], change="expired")
            self.take_as_usual()
            return SignalResult([expired])
        days = min(lasted, len(self.counts))
        # Days after the end must not water down its size, while the recovery is still to be shown.
        fading = abs(level - 1) < 0.95 * abs(self.counts[-days:].sum() / self._expected(days).sum() - 1)
        return self._evidence(context, goes_on=not fading and days == lasted)

    def _evidence(
        self, context: EvaluationContext, *, began: bool = False, goes_on: bool = False, ended: bool = False
    ) -> SignalResult:
        subject, cell = ("", ASPECTS[self.direction < 0]), np.ones((1, 1), bool)
        verdicts = cell & began, cell & goes_on, cell & ended
        evidence = Evidence(["all"], lambda _: subject, *verdicts, np.ones((1, 1)), lambda *_: self._details(context))
        return SignalResult(evidence=[evidence])

    def _expected(self, days: int) -> Floats:
        return self.usual[np.arange(self.today - days, self.today) % len(self.usual)]

    def _details(self, context: EvaluationContext) -> AlertDetails:
        days = min(self.today - self.onset, len(self.counts))
        seen, expected = float(self.counts[-days:].sum()), float(self._expected(days).sum())
        onset, times = context.settings.days.start(self.onset), ratio_estimate(seen, expected)
        impact = Impact(
            kind="volume",
            scope="all",
            onset=onset,
            earliest=onset,
            direction=self.direction,
            size=abs(times.centre - 1),
            now=times.centre,
            before=1,
            estimate=times,
            figures={"expected": expected, "days": days},
            loans=round(abs(seen - expected)),
        )
        severity: Severity = "warning" if times.high < 1 / 2 or times.low > 2 else "info"
        cause: Cause = "population"
        # Accounts whose number had already halved in these months are running off.
        if context.settings.is_repeated and 0 < expected / days < self.counts[:BATCH_SPAN].mean() / 2:
            severity = "info"
        elif times.centre < STOPPED_BELOW:
            severity, cause = "critical", "data"
        return AlertDetails(severity, cause, seen, expected, onset, round(seen), impact=impact)
