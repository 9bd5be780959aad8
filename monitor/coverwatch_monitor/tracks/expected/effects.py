"""One look at a book's effects of age, vintage and calendar: their figures, and the projections that follow."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from coverwatch_monitor.arrays import Floats
from coverwatch_monitor.data.impact import Impact, Split
from coverwatch_monitor.data.segments import ALL
from coverwatch_monitor.stats.effects import Effects, Layout
from coverwatch_monitor.stats.estimates import Z90
from coverwatch_monitor.tracks.context import EvaluationContext
from coverwatch_monitor.tracks.expected.book import Book
from coverwatch_monitor.tracks.expected.chances import Chances
from coverwatch_monitor.tracks.expected.history import DUE, step_months, step_of
from coverwatch_monitor.tracks.expected.projections import Future, Projection


class EffectsLook:
    """Fits each segment when it is first asked for. A segment starts from the book's effects, and adds its own."""

    def __init__(self, context: EvaluationContext, book: Book, chances: Chances) -> None:
        self._context, self._book, self._chances, self._history = context, book, chances, book.history
        self._fits: dict[int, Effects] = {}

    def knows(self, segment: int) -> bool:
        """Return whether the reports say anything of a segment."""
        history = self._history
        return bool(
            history.reports and not history.is_partial and np.isfinite(self._level_doubts[[ALL, segment]]).all()
        )

    def split(self, segment: int, impact: Impact, scored_until: int) -> Split | None:
        """Return what a rise is due to, among the loans that were scored before an instant."""
        if not self.knows(segment) or "vintage" not in self._book.axes:
            return None
        settings, due = self._context.settings, self._cells(segment)[DUE]
        times = impact.onset, (impact.ended_at or self._context.out.at) - 1, scored_until - 1
        first, last, newest = (step_of(settings, settings.months.index(at)) - self._history.first for at in times)
        report, age = np.indices(due.shape)
        dated = report if impact.by_report else report - age
        return self._fit(segment).split(due * ((first <= dated) & (dated <= last) & (report - age <= newest)))

    def projection(self, segment: int) -> Projection | None:
        if not self.knows(segment) or (future := self._future) is None:
            return None
        months = range(future.first_month, future.first_month + len(future.timing))
        starts = np.array([self._context.settings.months.start(month) for month in months], np.int64)
        return Projection.of(starts, future.sums[..., segment], *self._fit(segment).combined(self._future_weights))

    def write(self, segment: int) -> None:
        """Write a segment's projections, and its effects for the steps in which defaults have been due."""
        if not self.knows(segment):
            return
        context, layout, fit, due = self._context, self._layout, self._fit(segment), self._cells(segment)[DUE]
        if (projection := self.projection(segment)) is not None:
            projection.write(context, segment)
        errors, terms = Z90 * np.sqrt(np.maximum(np.diag(fit.covariance), 0)), layout.terms(*np.indices(due.shape))
        # For each effect: its cells' positions, and the step that position zero would stand for.
        origins = {"vintage": (terms[0], 1 - layout.ages), "calendar": (terms[1], -layout.length)}
        for effect, (positions, origin) in ((axis, origins[axis]) for axis in self._book.axes):
            if (shown := _with_evidence(np.bincount(positions.ravel(), due.ravel()))) is not None:
                mean, first = fit.mean[shown], (self._history.first + origin + shown.start) * layout.months
                context.out.add(
                    "default_effects",
                    [context.segments.names[segment]],
                    effect=effect,
                    month_start=context.settings.months.start(first),
                    step_months=layout.months,
                    ratio=np.exp(mean)[None],
                    low=np.exp(mean - errors[shown])[None],
                    high=np.exp(mean + errors[shown])[None],
                )

    def _fit(self, segment: int) -> Effects:
        if segment not in self._fits:
            prior, doubt = self._prior if segment == ALL else self._fit(ALL), self._level_doubts[segment]
            own_doubt = doubt if segment == ALL else max(doubt - self._level_doubts[ALL], 0)
            seen, due = self._cells(segment)
            self._fits[segment] = prior.fitted(seen, due, own_doubt)
        return self._fits[segment]

    def _cells(self, segment: int) -> Floats:
        return self._history.of_segment(segment, self._now + 1)

    @cached_property
    def _now(self) -> int:
        """The step that this look lies in, counted from the table's first."""
        settings = self._context.settings
        now = int(step_of(settings, settings.months.index(self._context.out.at - 1))) - self._history.first
        return max(now, len(self._history.reports) - 1)

    @cached_property
    def _level_doubts(self) -> Floats:
        return self._book.doubts(self._context, self._chances).level

    @cached_property
    def _layout(self) -> Layout:
        due = self._cells(ALL)[DUE]
        (reports, ages), (report, age) = due.shape, np.nonzero(due > 0)
        first = (report - age).min(initial=reports - 1) + ages - 1 if "vintage" in self._book.axes else reports
        return Layout(reports, ages, step_months(self._context.settings), int(first), self._history.is_from_start)

    @cached_property
    def _prior(self) -> Effects:
        future, ages = self._future, self._layout.ages
        shares, timed = (np.full(ages, 1 / ages), 0.0) if future is None else (future.age_shares, future.timed)
        return Effects.before_any_move(self._layout, self._book.monthly(self._context), shares, timed)

    @cached_property
    def _future(self) -> Future | None:
        return self._book.future(self._context)

    @cached_property
    def _future_weights(self) -> Floats:
        """For each open month, the weights of the effects on the defaults that it still expects."""
        assert self._future is not None
        layout, timing = self._layout, self._future.timing
        month, ahead = np.arange(len(timing))[:, None], np.arange(timing.shape[1])
        vintage = step_of(self._context.settings, self._future.first_month + month) - self._history.first
        age = np.clip(self._now + ahead - vintage, 0, layout.ages - 1)
        weights = np.zeros((len(timing), layout.size))
        np.add.at(weights, (month, layout.terms(np.maximum(vintage + age, 0), age).clip(0)), timing)
        return weights


def _with_evidence(due: ArrayLike) -> slice | None:
    """Return the steps of a path, without those at either end in which under one default has been due in all."""
    kept = np.flatnonzero((np.cumsum(due) >= 1) & (np.cumsum(np.flip(due))[::-1] >= 1))
    return slice(int(kept[0]), int(kept[-1]) + 1) if len(kept) else None
