"""The few figures that sum up a book, and the same in sentences. Pages, reports and `status` share them."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from coverwatch.rendering.book import trends
from coverwatch.rendering.charts import Chart, Line, points_of
from coverwatch.rendering.formats import DASH, counted, known, ks_interval, show
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch_monitor.data.impact import Estimate
from coverwatch_monitor.times import DAY, MONTH, to_datetime, to_micros
from coverwatch_monitor.wording.story import rate_with_interval
from coverwatch_storage.queries import issued_sets
from coverwatch_storage.queries import key_figures as queries
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext

# Whole weeks, so that quiet weekends weigh the same in every window.
_WINDOW = 28 * DAY
_FALLEN_BELOW = 0.05
# Projections are summed over the newest months that are old enough to have defaults, up to this many.
_PROJECTED_MONTHS = 6


@dataclass(frozen=True)
class KeyFigure:
    """One figure as people read it: its value, what to compare that with, which loans it is of, and its trend."""

    name: str
    value: str = DASH
    beside: str = ""
    basis: str = ""
    lines: tuple[Line, ...] = ()
    kind: str = "percent"

    @cached_property
    def trend(self) -> Chart:
        # From zero, so that a steady figure looks steady.
        return Chart(self.name, [line for line in self.lines if line.points], kind=self.kind, from_zero=True)


class KeyFigures:
    """A segment's latest figures. Those on applicants are of `window`, by default the latest four weeks or month."""

    def __init__(self, charts: SegmentCharts, window: tuple[int, int] | None = None) -> None:
        self.charts, self._settings = charts, charts.settings
        start, self._end = window or self._latest_window()
        self._start = min(self._end, start if self._is_month(start) else max(start, charts.scored_from))

    @classmethod
    def of_book(cls, scope: QueryContext, model: str) -> "KeyFigures":
        """Return the figures of a model's whole book. They are read when asked for, so `scope` must stay open."""
        return cls(SegmentCharts(*scope.of(model), "all"))

    def all(self) -> list[KeyFigure]:
        """Return volume and approval rate; then mean PD, defaults and Gini, or for a model without PDs, coverage."""
        of_task = [self._mean_pd(), self._defaults(), self._gini()] if self._settings.has_pd else [self._coverage()]
        return [self._volume(), self._approvals(), *of_task]

    def that_apply(self) -> list[KeyFigure]:
        """Return the same, without the approval rate if nobody was declined."""
        return [figure for figure in self.all() if figure.name != "Approval rate" or self.has_declines]

    def by_segment(self, segments: list[str]) -> dict[str, Record]:
        """Return the `applicants`, `approval_rate` and `gini` of some segments, and `no_trend` if any has none."""
        rows = queries.of_segments(self.charts.scope, segments, to_datetime(self._start), to_datetime(self._end))
        return {row.pop("segment"): row | self._without_trend(row.pop("last_scored")) for row in rows}

    @cached_property
    def sets(self) -> Record:
        """The totals of the latest 90 days of matured cohorts."""
        return issued_sets.recent(self.charts.scope, self.charts.segment)

    @property
    def period(self) -> str:
        """The window in words, such as "in the 4 weeks to 3 May 2024"."""
        if self._is_month(self._start):
            return f"in {to_datetime(self._start, self._settings.calendar.zone):%B %Y}"
        days, last = max(1, round((self._end - self._start) / DAY)), self._date(self._end - 1)
        length = counted(days, "day") if days % 7 or days == 7 else counted(days // 7, "week")
        return f"on {last}" if days == 1 else f"in the {length} to {last}"

    @property
    def has_gini_fallen(self) -> bool:
        p_value = self._backtest.get("auc_p")
        return p_value is not None and p_value < _FALLEN_BELOW

    def about_applicants(self) -> str:
        """Say how many were scored, how many were approved and how risky they were, against the year before."""
        if not self.charts.has_scores:
            return "Nobody has been scored yet."
        now, before, usual = self._totals.get(True), self._totals.get(False), self._usual_volume
        who = "account" if self._settings.is_repeated else "applicant"
        count = now["applicants"] if now else 0
        text = f"{counted(count, who)} {'was' if count == 1 else 'were'} scored {self.period}"
        text += "." if usual is None else f", against a usual {usual:,.0f}."
        if now and self.has_declines:
            text += f" The approval rate was {_approval_rate(now):.1%}"
            text += f", against a usual {_approval_rate(before):.1%}." if before else "."
        if now and self._settings.has_pd and known(now["mean_pd"]):
            text += f" The mean PD{' of those approved' * self.has_declines} was {now['mean_pd']:.2%}"
            text += f", against a usual {before['mean_pd']:.2%}." if before and known(before["mean_pd"]) else "."
        return text

    def about_defaults(self) -> str:
        """Say how the latest matured loans did against their PDs, and where the later ones are heading."""
        sets, loans = self.sets, self.charts.loans
        text = self.charts.without_labels or f"No {loans} has matured yet."
        if sets["loans"]:
            # An account has several scores in that time, so a count would overstate them.
            whom = "the accounts" if self._settings.is_repeated else counted(sets["loans"], loans)
            text = (
                f"Of {whom} {self._matured_span}, the latest to mature, "
                f"{sets['defaults'] / sets['loans']:.2%} defaulted, against a predicted "
                f"{sets['expected_defaults'] / sets['loans']:.2%}."
            )
        if outlook := self._outlook:
            rate = rate_with_interval(Estimate(outlook["low"], outlook["projected"], outlook["high"]), 2)
            text += f" Those {outlook['span']} are heading for {rate}, against a predicted {outlook['predicted']:.2%}."
        return text

    def about_ranking(self) -> str:
        """Say what Gini and KS are, and whether Gini has fallen from the reference's."""
        test = self._backtest
        if not known(test.get("gini")):
            text = f"Gini and KS need a whole month of matured {self.charts.loans}s with defaults."
            estimate = self._estimated_gini
            return text + (f" If the PDs hold, Gini will be about {estimate:.2f}." if known(estimate) else "")
        low, high = ks_interval(test["ks"], test["defaults"], test["n"])
        text = f"Gini is {test['gini']:.2f}"
        text += f" (95% interval {test['gini_low']:.2f} to {test['gini_high']:.2f})" if known(test["gini_low"]) else ""
        text += f" and KS is {test['ks']:.2f}" + (f" ({low:.2f} to {high:.2f})" if known(low) else "")
        text += f", on {counted(test['n'], self.charts.loans)} {self._backtest_span}."
        if known(test["auc_p"]):
            finding = "has clearly" if self.has_gini_fallen else "has not clearly"
            text += f" Gini {finding} fallen from the reference's {test['reference_gini']:.2f}."
        return text

    def _without_trend(self, last_scored: datetime | None) -> Record:
        """Return why the last evidence on a segment's defaults says nothing of today, if it does not."""
        if self.charts.without_labels:
            return {"no_trend": "no labels"}
        all_matured = last_scored and to_micros(last_scored) + self._settings.wait_micros
        is_closed = all_matured and all_matured < self.charts.last_scored
        return {"no_trend": "closed"} if is_closed else {}

    def _volume(self) -> KeyFigure:
        name = "Accounts scored" if self._settings.is_repeated else "Applicants"
        if not self.charts.has_scores:
            return KeyFigure(name)
        count, usual = self._totals.get(True, {}).get("applicants", 0), self._usual_volume
        beside = "" if usual is None else f"usually {usual:,.0f}"
        return KeyFigure(
            name, f"{count:,}", beside, self.period, (Line(name, trends.volume_points(self.charts)),), "number"
        )

    def _approvals(self) -> KeyFigure:
        if not self.has_declines:
            return KeyFigure("Approval rate", beside="none declined" if self._totals else "")
        now, before = (self._totals.get(key) and _approval_rate(self._totals[key]) for key in (True, False))
        line = Line("Approval rate", trends.approval_points(self.charts))
        return KeyFigure(line.name, show(now, "percent"), _beside("usually", before, "percent"), self.period, (line,))

    def _mean_pd(self) -> KeyFigure:
        now, before = (self._totals.get(key, {}).get("mean_pd") for key in (True, False))
        line, basis = Line("Mean PD", points_of(self.charts.outcomes, "predicted")), self.period * bool(self._totals)
        return KeyFigure(
            line.name, show(now, "fine_percent"), _beside("usually", before, "fine_percent"), basis, (line,)
        )

    def _defaults(self) -> KeyFigure:
        sets, outlook, lines = self.sets, self._outlook, tuple(trends.default_lines(self.charts))
        if sets["loans"]:
            actual, predicted = (sets[key] / sets["loans"] for key in ("defaults", "expected_defaults"))
            return KeyFigure("Default rate", f"{actual:.2%}", f"predicted {predicted:.2%}", self._matured_span, lines)
        if outlook:
            value, beside = f"\u2248{outlook['projected']:.1%}", f"predicted {outlook['predicted']:.1%}"
            return KeyFigure("Default rate", value, beside, f"projected, {outlook['span']}", lines)
        why = "no labels" if self.charts.without_labels else "none matured"
        return KeyFigure("Default rate", beside=why * self.charts.has_scores)

    def _gini(self) -> KeyFigure:
        if known((test := self._backtest).get("gini")):
            beside, line = _beside("reference", test["reference_gini"], "ratio"), trends.gini_points(self.charts)
            return KeyFigure("Gini", f"{test['gini']:.2f}", beside, self._backtest_span, (Line("Gini", line),), "level")
        if known(estimate := self._estimated_gini):
            estimates = Line(trends.ESTIMATED, trends.estimated_gini_points(self.charts), "third")
            return KeyFigure("Gini", f"\u2248{estimate:.2f}", "estimated", "if the PDs hold", (estimates,), "level")
        return KeyFigure("Gini")

    def _coverage(self) -> KeyFigure:
        value, line = self.sets["coverage"], Line("Coverage", points_of(self.charts.outcomes, "issued"))
        basis = self._matured_span if known(value) else ""
        return KeyFigure("Coverage", show(value, "percent"), f"target {1 - self._settings.alpha:.1%}", basis, (line,))

    def _latest_window(self) -> tuple[int, int]:
        end, calendar, months = self.charts.scored_until, self._settings.calendar, self._settings.months
        if not self._settings.is_repeated:
            return calendar.start(calendar.index(end) - calendar.periods_in(_WINDOW)), end
        # Accounts are scored in monthly runs, and a month that is not over may have only part of one.
        month = months.index(calendar.start(calendar.index(end - 1)))
        month -= months.end(month) > self.charts.until and self.charts.scored_from < months.start(month)
        return months.start(month), months.end(month)

    def _is_month(self, start: int) -> bool:
        months = self._settings.months
        return (start, self._end) == (months.start(months.index(start)), months.end(months.index(start)))

    @property
    def _year_before(self) -> int:
        """The start of the time that gives the usual figures: a year of whole periods, or as much as there is."""
        calendar = self._settings.calendar
        if self._settings.is_repeated:
            calendar = self._settings.months
        first = max(calendar.index(self._start) - round(calendar.per_year), calendar.index(self.charts.segment_from))
        return calendar.start(first)

    @cached_property
    def _totals(self) -> dict[bool, Record]:
        return queries.applicants(self.charts.scope, *map(to_datetime, (self._year_before, self._start, self._end)))

    @property
    def _usual_volume(self) -> float | None:
        if False not in self._totals:
            return None
        before, length = self._start - self._year_before, self._end - self._start
        by_month = self._settings.is_repeated or self._settings.period == "month"
        windows = max(1, round(before / MONTH)) / max(1, round(length / MONTH)) if by_month else before / max(1, length)
        return float(self._totals[False]["applicants"] / windows)

    @property
    def has_declines(self) -> bool:
        return any(row["approved"] < row["decided"] for row in self._totals.values())

    @cached_property
    def _backtest(self) -> Record:
        return queries.latest_backtest(self.charts.scope)

    @property
    def _backtest_span(self) -> str:
        return self.charts.scored_in_year_to(self._backtest["month_start"])

    @property
    def _matured_span(self) -> str:
        return self._span(self.sets["first_cohort"], self.sets["last_cohort"])

    @property
    def _estimated_gini(self) -> float | None:
        auc = self._totals.get(True, {}).get("estimated_auc")
        return 2 * auc - 1 if auc is not None and trends.ranking_holds(self.charts) else None

    @cached_property
    def _outlook(self) -> Record:
        """The projections of the newest open months that have had a default, weighted by their loans."""
        rows = self.charts.projections
        newest = max((at for at, row in enumerate(rows) if row["defaults"]), default=-1)
        if not (rows := rows[: newest + 1][-_PROJECTED_MONTHS:]):
            return {}
        loans, keys = sum(row["n"] for row in rows), ("projected", "low", "high", "predicted")
        means = {key: sum(row[key] * row["n"] for row in rows) / loans for key in keys}
        return means | {"span": self._span(rows[0]["time"], rows[-1]["time"])}

    def _span(self, *ends: object) -> str:
        first, last = (show(end, "month", self._settings.timezone) for end in ends)
        if first == last:
            return f"scored in {last}"
        return f"scored {first.split()[0] if first[-4:] == last[-4:] else first} to {last}"

    def _date(self, at: int) -> str:
        return show(to_datetime(at), "date", self._settings.timezone)


def _approval_rate(totals: Record) -> float:
    return float(totals["approved"] / max(totals["decided"], 1))


def _beside(words: str, value: object, kind: str) -> str:
    return f"{words} {show(value, kind)}" if known(value) else ""
