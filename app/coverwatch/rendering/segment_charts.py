"""The charts of one segment, up to a time."""

from datetime import datetime
from functools import cached_property
from typing import Any, get_args

from coverwatch.rendering.charts import Band, Chart, Line, points_of
from coverwatch.rendering.formats import known, show
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.rendering.time_range import ALL_TIME, TimeRange
from coverwatch_monitor.alerting.versions import VersionChange, short_name
from coverwatch_monitor.settings.calendar import Calendar, Period
from coverwatch_monitor.times import BEGINNING, DAY, NEVER, to_datetime, to_micros
from coverwatch_storage.alerting.incident_version import version_changes
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries import default_analysis, key_figures, segment_series
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext

# The customary level for the Jeffreys test of a rating grade.
REVALIDATE_BELOW = 0.05
_BUCKETS: dict[Period, int] = {"month": 240, "week": 40, "day": 2}  # each is for a range of more than so many days
ON_EVIDENCE = (
    "The evidence is summed over every date on which the change could have begun, and shown as a share of the limit "
    "for an alert. The line stops a little above that."
)


class SegmentCharts:
    """Builds one segment's charts and tables from its stored figures, as they were at `until` or else the latest.

    The charts over time show the range `shown`. Unless `in_full`, it reads only what the key figures need.
    """

    def __init__(
        self,
        scope: QueryContext,
        model: Model,
        segment: str,
        until: int | None = None,
        shown: TimeRange = ALL_TIME,
        *,
        in_full: bool = True,
    ) -> None:
        self._in_full = in_full
        self.settings, self.until = model.settings, until or model.computed_to or 0
        self._model, self.segment, calendar = model.name, segment, model.settings.calendar
        scope = scope.given(segment=segment, until=to_datetime(self.until))
        book = key_figures.book_extent(scope)
        self.has_scores, self.has_labels = book["first"] is not None, book["has_labels"]
        self.has_outcomes = self.has_labels or model.settings.label_feed != "defaults_only"
        scope, self._champion = scope.given(has_outcomes=self.has_outcomes), model.champion
        self.segment_from = to_micros(book["segment_first"] or to_datetime(0))
        self.scored_from, self.last_scored = (to_micros(book[key] or to_datetime(0)) for key in ("first", "last"))
        # A book that has fallen silent runs on to the clock, to show that. One that has ended does not.
        self.scored_until = calendar.start(calendar.index(self.until)) if book["volume_alert"] else self.last_scored
        since, before = shown.bounds(self.settings, self.scored_until)
        self.bucket = self._bucket_for(min(before, self.scored_until) - max(since, self.scored_from))
        # One rule for every chart: whatever a range touches is shown whole.
        buckets = Calendar(self.bucket, calendar.zone)
        since = since if since == BEGINNING else buckets.start(buckets.index(since))
        before = before if before == NEVER else buckets.boundary_from(before)
        self.scope, self._range = scope.given(since=to_datetime(since), before=to_datetime(before)), (since, before)
        first = calendar.boundary_from(max(since, self.scored_from))
        last = calendar.boundary_from(min(before, self.scored_until))
        self.span = (first, last) if first < last else None  # the periods in the range, if it has any
        self.judged_until = to_datetime(calendar.start(self.settings.first_unjudged(self.until)))
        self.loans = "account" if self.settings.is_repeated else "loan"
        self._not_matured = (
            f"No {self.loans} here has been judged yet. That happens {self.settings.wait} after the end of the "
            "period in which it was scored."
            if self.span or not self.has_scores
            else "Nobody was scored in this time."
        )
        self._not_matured = self.without_labels or self._not_matured
        self._outcomes: dict[Period, list[Record]] = {}

    @property
    def without_labels(self) -> str:
        """A sentence that says that the model has no labels, once that is the reason why no outcome is known."""
        if self.has_labels or not self.has_scores or to_micros(self.judged_until) <= self.scored_from:
            return ""
        remedy = f" Compare it with {self._champion}, whose labels serve both." if self._champion else ""
        return f"It has no labels, so nothing is known of its outcomes.{remedy}"

    def level(self) -> Chart:
        """Chart alpha_t and its healthy band."""
        rows = segment_series.levels(self.scope)
        band = Band("Healthy band", [(row["time"], row["band_low"], row["band_high"]) for row in rows])
        chart = self.by_cohort(
            "Coverage level, alpha_t", [Line("alpha_t", points_of(rows, "alpha_t"))], self.settings.alpha
        )
        chart.x_kind = "time"
        chart.caption = (
            "When it is below its band, the prediction sets miss the outcome more often than they did in the reference."
        )
        chart.empty += f" It then needs a reference of {self.settings.min_reference:,} labelled loans."
        chart.bands = [band]
        return chart

    def coverage(self) -> Chart:
        lines = [
            Line("Sets as issued", points_of(self.outcomes, "issued")),
            Line("Reference's frozen threshold", points_of(self.outcomes, "frozen"), "second"),
        ]
        chart = self.by_cohort("Coverage against the target", lines, 1 - self.settings.alpha)
        chart.caption = f"The share of loans whose outcome was in their set, by {self.bucket} of scoring."
        chart.kind = "percent"
        return chart

    def behind_coverage(self) -> list[Chart]:
        """Chart each outcome's coverage and the share of sets that go to review, where the task has them."""
        lines = [
            Line("Defaulters", points_of(self.outcomes, "default_coverage")),
            Line("Good loans", points_of(self.outcomes, "good_coverage"), "second"),
        ]
        by_outcome = self.by_cohort("Coverage of each outcome", lines, 1 - self.settings.alpha)
        by_outcome.caption = f"The share of loans with each outcome whose set held it, by {self.bucket} of scoring."
        review = self.by_cohort(
            "Sets that go to review", [Line("Review", points_of(self.outcomes, "applicants_in_review"))]
        )
        review.caption = (
            f"The share of all applicants whose set held no outcome or several, by {self.bucket} of scoring."
        )
        review.awaiting_from, review.empty = None, "No applicant has been scored here yet."
        for chart in (by_outcome, review):
            chart.kind, chart.from_zero = "percent", True
        return [by_outcome] * self.settings.has_pd + [review] * (not self.settings.conformal.is_interval)

    def set_size(self) -> Chart:
        what = "width of the intervals" if self.settings.conformal.is_interval else "number of classes in the sets"
        chart = self.by_cohort("Size of the sets", [Line("As issued", points_of(self.outcomes, "size"))])
        chart.caption, chart.kind, chart.from_zero = f"The mean {what}, by {self.bucket} of scoring.", "number", True
        return chart

    def completeness(self) -> Chart:
        points = [(row["time"], row["labelled"] / row["matured"] if row["matured"] else None) for row in self.outcomes]
        chart = self.by_cohort("Label completeness", [Line("Labelled", points)], self.settings.min_labelled, "Needed")
        chart.caption = f"The share of matured loans that have a label, by {self.bucket} of scoring."
        chart.kind = "percent"
        return chart

    def psi(self, variable: str) -> Chart:
        def points(key: str) -> list[tuple[datetime, float]]:
            return [
                (row["time"], row[key][row["variables"].index(variable)])
                for row in self.stability
                if variable in row["variables"]
            ]

        psi, limit = points("psi"), points("psi_limit")
        # The limit of a window's first few applicants is huge, and would flatten the rest.
        ceiling = 1.5 * max((value for _, value in [*psi, *limit[-1:]] if known(value)), default=0)
        limit = [(at, value) for at, value in limit if value <= ceiling]
        empty = f"PSI begins once the reference has enough applicants, {self.settings.min_reference:,} at most."
        lines = [Line("PSI", psi), Line("Limit", limit, "guide")]
        caption = "Against the reference. After a shift is accepted or settles, alerts measure from its new level."
        zone = self.settings.timezone
        return self.marked(Chart(f"PSI of {variable}", lines, caption, empty=empty, zone=zone, from_zero=True))

    def evidence(self, signal: str) -> Chart:
        """Chart a signal's evidence of a rise in defaults, as a share of its limit."""
        points = points_of(segment_series.cusum(self.scope, signal), "rise")
        lines = [Line("Evidence", points), Line("Limit", [(at, 1) for at, _ in points[:1] + points[-1:]], "guide")]
        caption = f"It grows while defaults are above those expected. {ON_EVIDENCE}"
        return Chart(
            "Evidence of a rise in defaults",
            lines,
            caption,
            kind="percent",
            zone=self.settings.timezone,
            from_zero=True,
            over="looks",
        )

    def group_rates(self, measure: str) -> Chart:
        """Chart a protected group's rate of approval or coverage beside the group it is compared with."""
        rows = segment_series.fairness(self.scope, measure)
        other = rows[-1]["compared_with"] if rows else None
        lines = [
            Line("This group", points_of(rows, "rate")),
            Line(other or "Others", points_of(rows, "compared_rate"), "second"),
        ]
        caption = f"Over the trailing {show(self.settings.fairness_window, 'duration')}."
        return Chart(
            f"Rate of {measure}",
            lines,
            caption,
            kind="percent",
            zone=self.settings.timezone,
            over="cohorts" if measure == "coverage" else "periods",
        )

    def reliability(self) -> Chart:
        """Chart the actual default rate against the PD, by decile."""
        rows = segment_series.of_year(self.scope, "reliability", self.backtest_month)
        top = max((row["mean_pd"] for row in rows), default=1)
        lines = [
            Line("Actual", [(row["mean_pd"], row["default_rate"]) for row in rows]),
            Line("Isotonic fit", [(row["mean_pd"], row["isotonic_rate"]) for row in rows], "second"),
            Line("As predicted", [(0, 0), (top, top)], "guide"),
        ]
        caption = f"The default rate of each tenth of the loans by PD, {self.backtest_span}."
        return Chart(
            "Reliability diagram",
            lines,
            caption,
            self.no_backtest,
            "percent",
            x_kind="percent",
            x_title="Predicted",
            from_zero=True,
        )

    def grades(self) -> DisplayTable:
        """Tabulate each rating grade's backtest."""
        rows = segment_series.of_year(self.scope, "grade_backtests", self.backtest_month)
        places = {grade: place for place, grade in enumerate(self.settings.scale_grades)}
        rows.sort(key=lambda row: places.get(row["grade"], len(places)))
        rows = [row | {"verdict": _grade_verdict(row, len(rows))} for row in rows]
        shown = columns(
            *(("grade", "Grade"), ("n", "Loans", "count"), ("defaults", "Defaults", "count")),
            *(("mean_pd", "Mean PD", "fine_percent"), ("default_rate", "Default rate", "fine_percent")),
            *(("jeffreys_p", "Jeffreys p", "p"), ("binomial_p", "Binomial p", "p")),
            *(("correlated_p", "Correlated p", "p"), ("verdict", "The PD", "verdict")),
        )
        note = (
            f"Loans {self.backtest_span}. Jeffreys and binomial assume independent defaults, which a large healthy "
            "book can fail. The last p allows for defaults that move together. A grade is to be re-validated if that "
            f"is under {REVALIDATE_BELOW} divided by the number of grades."
        )
        return DisplayTable("Backtests by grade", shown, rows, note, self.no_backtest)

    def marked(self, chart: Chart) -> Chart:
        """Return a chart over time with the changes of version and the rebaselines on it."""
        steps, calendar = [], self.settings.calendar
        for change in self.version_changes:
            name, done = short_name(change.version), change.completed_at
            at_once = done is not None and calendar.index(done) <= calendar.index(change.began_at) + 1
            label = f"Back to {name}" if change.is_rollback else f"Version {name}"
            steps.append((change.began_at, label if at_once else f"{label} begins"))
            if done is not None and not at_once:
                steps.append((done, f"Version {name} takes over"))
            if done is None and change.ended_at is not None:
                steps.append((change.ended_at, f"Version {name} withdrawn"))
        for row in self._rebaselines:
            label = "New reference for applicants" if row["population_only"] else "New reference"
            steps.append((to_micros(row["valid_from"]), label))
        chart.events = [(to_datetime(at), label) for at, label in sorted(steps)]
        return chart

    @cached_property
    def version_changes(self) -> list[VersionChange]:
        found = version_changes(self.scope.connection, self._model, [self.segment]) if self.settings.version else []
        return [change.as_of(self.until) for change in found if change.began_at < self.until]

    @property
    def outcomes(self) -> list[Record]:
        return self.outcomes_by(self.bucket)

    def outcomes_by(self, bucket: Period) -> list[Record]:
        if bucket not in self._outcomes:
            self._outcomes[bucket] = segment_series.outcomes(self.scope, bucket, in_full=self._in_full)
        return self._outcomes[bucket]

    def over_whole(self, months: int) -> QueryContext:
        """Return the context with its range widened to whole months, or to whole quarters."""
        calendar, (since, before) = self.settings.months, self._range
        first, last = (
            calendar.index(max(since, 0)) // months,
            calendar.index(min(before, self.until + DAY) - 1) // months,
        )
        ends = calendar.start(first * months), calendar.start((last + 1) * months)
        return self.scope.given(since=to_datetime(ends[0]), before=to_datetime(ends[1]))

    @cached_property
    def backtests(self) -> list[Record]:
        return segment_series.backtests(self.over_whole(1))

    @cached_property
    def projections(self) -> list[Record]:
        """The projections of the months that had ended by their look, and have not matured since."""
        rows, months = segment_series.projections(self.scope), self.settings.months
        oldest, now = (months.index(at) for at in (to_micros(self.judged_until), self.until))
        rows = [row for row in rows if oldest <= months.index(to_micros(row["time"])) < now]
        return [row for row in rows if row["time"] not in self.undated_months]

    @cached_property
    def undated_months(self) -> set[datetime]:
        """The open months with undated defaults. Those count only at maturity, so their reports are too few."""
        months = self.settings.months
        first = to_datetime(months.start(months.index(to_micros(self.judged_until))))
        return {row["time"] for row in default_analysis.months_with_undated_defaults(self.scope, first)}

    @cached_property
    def alerted_signals(self) -> set[str]:
        return default_analysis.alerted_signals(self.scope)

    @cached_property
    def _rebaselines(self) -> list[Record]:
        return segment_series.rebaselines(self.scope)

    @cached_property
    def stability(self) -> list[Record]:
        return segment_series.stability(self.scope)

    @property
    def backtest_span(self) -> str:
        return self.scored_in_year_to(self.backtest_month.get("month_start"))

    def scored_in_year_to(self, month: datetime | None) -> str:
        """Say which loans a backtest of a year is of. Accounts come back each month, so theirs has one month."""
        name = show(month, "month", self.settings.timezone)
        return f"scored in {name}" if self.settings.is_repeated else f"scored in the year to {name}"

    @cached_property
    def backtest_month(self) -> Record:
        return segment_series.last_backtest_month(self.scope)

    @property
    def no_backtest(self) -> str:
        return self.without_labels or "Backtests appear once a whole month of loans has matured."

    def _bucket_for(self, length: int) -> Period:
        """Return the unit of time that points are grouped by. It grows with the range, and is at least a period."""
        by_length: Period = next((name for name, days in _BUCKETS.items() if length > days * DAY), "hour")
        if self.settings.is_repeated and length > 60 * DAY:
            return "month"
        return max(by_length, self.settings.period, key=get_args(Period).index)

    def by_cohort(self, title: str, lines: list[Line], guide: float | None = None, guide_name: str = "Target") -> Chart:
        """Return a chart over the time of scoring, which marks the cohorts that still await labels."""
        if self.span is None:
            return Chart(title, [], empty=self._not_matured)
        starts: list[Any] = [x for line in lines for x, _ in line.points[:1]]
        first, last = min([to_datetime(self.span[0]), *starts]), to_datetime(self.span[1])
        lines += [] if guide is None else [Line(guide_name, [(first, guide), (last, guide)], "guide")]
        chart = Chart(
            title,
            lines,
            "",
            self._not_matured,
            zone=self.settings.timezone,
            x_range=(first, last),
            x_kind="month" if self.bucket == "month" else "time",
            awaiting_from=max(first, self.judged_until) if self.judged_until < last else None,
            over="cohorts",
        )
        return self.marked(chart)


def _grade_verdict(row: Record, grades: int) -> tuple[str, str]:
    # Figures that were frozen before there was a correlated p have none.
    p_value = row["binomial_p"] if row["correlated_p"] is None else row["correlated_p"]
    if p_value < REVALIDATE_BELOW / grades:
        return "critical", "Re-validate"
    if row["binomial_p"] < REVALIDATE_BELOW / grades:
        return "warning", "Low, or a bad year"
    fails_jeffreys = row["jeffreys_p"] < REVALIDATE_BELOW and row["defaults"]
    return ("neutral", "Could be chance") if fails_jeffreys else ("good", "Not too low")
