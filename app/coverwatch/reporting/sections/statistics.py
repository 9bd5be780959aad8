"""The monthly report's statistical sections. Each function returns a section and its conclusions."""

from coverwatch.rendering.book import trends
from coverwatch.rendering.book.shifts import shift_grid
from coverwatch.rendering.book.vintages import vintages
from coverwatch.rendering.coverage import breakdown, cautions
from coverwatch.rendering.formats import counted, show, wilson
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.document import Conclusion, Section
from coverwatch.reporting.sections.supervisory import supervisory_tests
from coverwatch.reporting.subject import Subject
from coverwatch_storage.queries import monthly_report as figures
from coverwatch_storage.queries.adhoc import Record

Part = tuple[Section, list[Conclusion]]
SEGMENT = ("segment", "Segment", "segment")
_NAMED = 4
_INTERVAL = (("low", "95% from", "percent"), ("high", "to", "percent"), ("verdict", "Against nominal", "verdict"))
_NOTHING_VERIFIED = "No loans have matured, so nothing has been verified against outcomes."
_NOT_MATURED = "No cohort was judged in these twelve months."


def coverage(subject: Subject) -> Part:
    """Report coverage against its nominal level, by segment and by protected group."""
    nominal, zone = 1 - subject.settings.alpha, subject.settings.timezone
    year, month = (
        [_judged(row, "issued", nominal) for row in figures.coverage(subject.scope, since)]
        for since in ("year_start", "start")
    )
    groups = [_judged(row, "rate", nominal) for row in figures.groups(subject.scope) if row["measure"] == "coverage"]
    shown = columns(
        SEGMENT,
        ("n", "Loans", "count"),
        ("frozen", "Frozen threshold", "percent"),
        ("issued", "As issued", "percent"),
        *_INTERVAL,
        *[("default_coverage", "Of defaulters", "percent"), ("good_coverage", "Of good loans", "percent")]
        * subject.settings.has_pd,
        *[("review_share", "To review", "percent")] * (not subject.settings.conformal.is_interval),
    )

    def table(title: str, rows: list[Record], empty: str) -> DisplayTable:
        span = (
            " to ".join(dict.fromkeys(show(rows[0][key], "date", zone) for key in ("first_cohort", "last_cohort")))
            if rows
            else ""
        )
        return DisplayTable(
            title,
            shown,
            sorted(rows, key=lambda row: (row["segment"] != "all", row["high"] >= nominal)),
            f"Cohorts beginning {span}.",
            empty,
        )

    by_group = DisplayTable(
        "Coverage by protected group",
        columns(
            ("protected_group", "Group", "segment"),
            ("n", "Loans", "count"),
            ("rate", "As issued", "percent"),
            *_INTERVAL,
        ),
        groups,
        f"The latest {show(subject.settings.fairness_window, 'duration')} of matured loans.",
        _NOT_MATURED if subject.settings.protected else "The model declares no protected fields.",
    )
    text = (
        f"Each applicant's prediction set is meant to hold the true outcome {nominal:.1%} of the time. Coverage is "
        "shown for the sets as they were issued, with Wilson intervals, and for the reference's frozen threshold, "
        "which reveals any drift that the issued sets have already adapted to. The intervals assume independent "
        "loans, and are not widened for the number of segments."
    )
    tables = [
        table("Coverage over twelve months", year, _NOT_MATURED),
        table("Coverage in the month", month, "No cohort was judged in this month."),
        by_group,
    ]
    text += " An empty set counts as a miss, though it sends the applicant to review." * subject.settings.has_pd
    if subject.settings.per_label:
        text += " The issued sets have a threshold for each outcome. The frozen threshold is one for both."
    charts = [
        subject.book.coverage(),
        *subject.book.behind_coverage(),
        *([] if subject.settings.has_pd else [subject.book.set_size()]),
    ]
    section = Section("Coverage", text, charts, tables)
    if not year:
        return section, [Conclusion("Coverage", "neutral", subject.book.without_labels or _NOTHING_VERIFIED)]
    book = year[0]
    below = [row.get("protected_group") or row["segment"] for row in [*year, *groups] if row["high"] < nominal]
    text = (
        f"{book['issued']:.1%} of {book['n']:,} matured loans were covered over twelve months (95% interval "
        f"{book['low']:.1%} to {book['high']:.1%}), against a nominal {nominal:.1%}. "
    )
    text += (
        f"It is clearly below nominal in {listed(below)}." if below else "No segment or group is clearly below nominal."
    )
    misleading = cautions(book, subject.settings)
    text = " ".join(filter(None, [*misleading, text, breakdown(book)]))
    return section, [Conclusion("Coverage", "warning" if below or misleading else "good", text)]


def trajectory(subject: Subject) -> Part:
    """Report each segment's alpha_t against its band."""
    rows = figures.levels(subject.scope)
    unrecovered = {found["segment"] for found in subject.open_alerts if found["signal"] == "alpha_t"}
    for row in rows:
        low, high = row["alpha_t"] < row["band_low"], row["alpha_t"] > row["band_high"]
        inside = ("warning", "Not recovered") if row["segment"] in unrecovered else ("good", "Inside")
        row["verdict"] = ("critical", "Below") if low else ("warning", "Above") if high else inside
    outside = [row["segment"] for row in rows if row["verdict"][0] != "good"]
    charts = []
    for segment in list(dict.fromkeys(["all", *outside]))[:_NAMED]:
        charts.append(chart := subject.charts(segment).level())
        chart.title, chart.caption = show(segment, "segment"), ""
    shown = columns(
        SEGMENT,
        ("cohort_start", "Last cohort", "date"),
        ("alpha_t", "alpha_t", "level"),
        ("band_low", "Band from", "level"),
        ("band_high", "to", "level"),
        ("verdict", "Against its band", "verdict"),
    )
    text = (
        "Adaptive conformal inference moves the level alpha_t after each outcome. It stays near "
        f"{subject.settings.alpha:g} while the reference still describes the book, and falls when outcomes surprise "
        "the model more often."
    )
    ordered = sorted(rows, key=lambda row: (row["segment"] != "all", row["segment"] not in outside))
    section = Section(
        "The alpha_t trajectory",
        text,
        charts,
        [DisplayTable("alpha_t at the month's end", shown, ordered, empty=_NOT_MATURED)],
    )
    found = (
        f"alpha_t has left its band, and not recovered, in {listed(outside)}."
        if outside
        else f"alpha_t ended inside its band everywhere ({counted(len(rows), 'segment')} judged)."
    )
    return section, [Conclusion("Drift", subject.tone_of("alpha_t") if outside else "good", found)] if rows else []


def stability(subject: Subject) -> Part:
    """Report each variable's PSI against its limit."""
    rows: list[Record] = [
        row | {"verdict": ("warning", "Shifted") if row["psi"] > row["psi_limit"] else ("good", "Stable")}
        for row in figures.stability(subject.scope)
    ]
    shifted = sorted(
        (row for row in rows if row["psi"] > row["psi_limit"]),
        key=lambda row: -row["n"] * row["psi"] / row["psi_limit"],
    )
    charts = []
    for row in (shifted or rows)[:2]:
        charts.append(chart := subject.charts(row["segment"]).psi(row["variable"]))
        chart.title += f", {show(row['segment'], 'segment')}"
    shown = columns(
        SEGMENT,
        ("variable", "Variable"),
        ("n", "Applicants", "count"),
        ("psi", "PSI", "level"),
        ("psi_limit", "Limit", "level"),
        ("verdict", "Finding", "verdict"),
    )
    text = (
        f"The population stability index compares the last {show(subject.settings.stability_window, 'duration')} of "
        "applicants, declined ones included, with the reference. Its limit allows for sampling noise. The whole book "
        "comes first, then the segments with the highest PSI."
    )
    most = len(subject.settings.variables) + min(30, max(5, len(shifted)))
    latest = max((row["period_start"] for row in rows), default=None)
    is_earlier = latest is not None and subject.book.last_scored <= subject.start
    note = f"Nobody was scored in this month, so these are of {show(latest, 'month', subject.settings.timezone)}."
    empty = "No applicants were compared in these twelve months."
    table = DisplayTable("Stability at the month's end", shown, rows, note * is_earlier, empty, most)
    if not rows:
        found = Conclusion("Stability", "neutral", table.empty)
    elif shifted:
        segments = counted(len({row["segment"] for row in shifted}), "segment")
        first = shifted[0]
        found = Conclusion(
            "Stability",
            subject.tone_of("psi"),
            (
                f"Applicants have shifted on {listed([row['variable'] for row in shifted])}, in {segments}. The "
                f"clearest shift is {first['variable']} in {listed([first['segment']])}, with a PSI of "
                f"{first['psi']:.2f} against a limit of {first['psi_limit']:.2f}."
            ),
        )
    else:
        found = Conclusion("Stability", "good", "Applicants resemble the reference: no PSI is above its limit.")
    return Section("Stability", text, charts, [table], grid=shift_grid(subject.book)), [found]


def backtests(subject: Subject) -> Part:
    """Report the calibration and discrimination backtests, by grade and by segment."""
    book, rows = subject.book, figures.backtests(subject.scope, subject.book.backtest_month)
    grades = book.grades()
    shown = columns(
        *(
            SEGMENT,
            ("n", "Loans", "count"),
            ("mean_pd", "Mean PD", "fine_percent"),
            ("default_rate", "Default rate", "fine_percent"),
        ),
        *(("jeffreys_p", "Jeffreys p", "p"), ("hosmer_lemeshow_p", "Hosmer-Lemeshow p", "p"), ("auc", "AUC", "level")),
        *(
            ("auc_low", "95% from", "level"),
            ("auc_high", "to", "level"),
            ("reference_auc", "Reference AUC", "level"),
            ("auc_p", "p of a fall", "p"),
        ),
    )
    by_segment = DisplayTable("Backtests by segment", shown, rows, f"Loans {book.backtest_span}.", grades.empty)
    section = Section(
        "Backtests", "", [trends.defaults(book), book.reliability()], [grades, by_segment, supervisory_tests(subject)]
    )
    section.panels = None if subject.settings.is_repeated else vintages(book)
    if not rows:
        return section, []
    whole = rows[0]
    failing, doubtful = (
        ", ".join(row["grade"] for row in grades.rows if row["verdict"][0] == tone) for tone in ("critical", "warning")
    )
    text = (
        f"Loans {book.backtest_span} defaulted at {whole['default_rate']:.2%}, against a mean PD of "
        f"{whole['mean_pd']:.2%}. "
    )
    found = [f"Grades to re-validate: {failing}."] * bool(failing)
    found += [f"Grades with more defaults than chance explains, but no more than a bad year: {doubtful}."] * bool(
        doubtful
    )
    text += " ".join(found) or "The tests find no grade whose PD is too low."
    return section, [Conclusion("Backtests", "warning" if failing else "info" if doubtful else "good", text)]


def ranking(subject: Subject) -> Part:
    """Report Gini and KS, by month and by segment."""
    book = subject.book
    rows = list(map(trends.with_ks_interval, figures.backtests(subject.scope, book.backtest_month)))
    by_month = trends.ranking_table(book)
    note = f"Loans {book.backtest_span}, with 95% intervals."
    shown = [*columns(SEGMENT), *by_month.columns[1:]]
    by_segment = DisplayTable("Gini and KS by segment", shown, rows, note, by_month.empty)
    text = subject.key_figures.about_ranking()
    section = Section("Gini and KS", text, [trends.gini(book), trends.ks(book)], [by_month, by_segment])
    if not rows or rows[0]["gini"] is None:
        return section, []
    return section, [Conclusion("Ranking", "warning" if subject.key_figures.has_gini_fallen else "good", text)]


def listed(names: list[str]) -> str:
    """Join names for a sentence: the first few, and a count of the rest."""
    names = ["the whole book" if name == "all" else name for name in dict.fromkeys(names)]
    names = names if len(names) <= _NAMED else [*names[:_NAMED], f"{len(names) - _NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _judged(row: Record, key: str, nominal: float) -> Record:
    """Add a coverage's 95% interval to its row, and whether that is below, above or around nominal."""
    low, high = wilson(row[key], row["n"])
    verdict = ("critical", "Below") if high < nominal else ("good", "Above" if low > nominal else "Consistent")
    return row | {"low": low, "high": high, "verdict": verdict}
