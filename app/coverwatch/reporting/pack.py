"""The monitoring pack: all models in one month or quarter, for a committee.

It holds no time of writing, so the same figures and record always give the same file, and so the same hash.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from importlib.metadata import version

from coverwatch.rendering.book import trends
from coverwatch.rendering.formats import counted, show
from coverwatch.rendering.incidents import RESOLUTIONS, size_of, title_of
from coverwatch.rendering.overrides import overrides_table
from coverwatch.rendering.plans import PlanFigures
from coverwatch.rendering.rating_migrations import MigrationFigures
from coverwatch.rendering.reviews import actions_table, comments_table
from coverwatch.rendering.segment_charts import SegmentCharts
from coverwatch.rendering.tables import Column, DisplayTable, columns
from coverwatch.reporting.document import CAVEAT, Conclusion, Document, Section
from coverwatch.reporting.months import months_of
from coverwatch.reporting.periods import ReviewPeriod
from coverwatch.reporting.sections import plan
from coverwatch.reporting.sections.incidents import incident_rows
from coverwatch.reporting.sections.record import actions_of, comments_on
from coverwatch.reporting.sections.statistics import listed
from coverwatch.reporting.sections.supervisory import supervisory_tests
from coverwatch.reporting.status_grid import GridRow, StatusGrid
from coverwatch.reporting.subject import Subject, is_being_restated, subject_of
from coverwatch_monitor.errors import NotFound
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.models.records import Model, model_names
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import split_notes
from coverwatch_storage.queries.context import QueryContext

_TONES = {"Red": "critical", "Amber": "warning", "Green": "good"}
_RESTATED = "Its figures are being recomputed."


@dataclass
class _Part:
    """What one model adds to the pack."""

    row: GridRow
    evidence: Section | None = None
    incidents: list[Record] = field(default_factory=list)
    adjustments: list[Record] = field(default_factory=list)


@dataclass(frozen=True)
class Pack:
    """A pack, with the models in it, and the reason why it cannot be signed yet if there is one."""

    document: Document
    models: list[str]
    unfinished: str


def monitoring_pack(scope: QueryContext, period: ReviewPeriod, chosen: list[str]) -> Pack:
    """Build the pack of the chosen models, or of all that had figures by the period's end."""
    parts = [_part(own, model, period) for own, model in models_in(scope, period, chosen)]
    parts.sort(key=lambda part: part.row.urgency)
    names, everything = sorted(part.row.model.name for part in parts), scope.given(model=None)
    comments, actions = (
        [row for row in rows if row["model"] is None or row["model"] in names]
        for rows in (comments_on(everything, period), actions_of(everything, period))
    )
    incidents, notes = split_notes([row for part in parts for row in part.incidents])
    grid = StatusGrid([part.row for part in parts], _legend(period))
    across = [
        Section("Incidents and how they ended", tables=_incident_tables(incidents, notes, period)),
        _of_table(plan.adjustments_table([row for part in parts for row in part.adjustments])),
        _of_table(actions_table(actions, f"Those that are open, and those closed in this {period.noun}'s review.")),
        _of_table(comments_table(comments)),
    ]
    evidence = {part.row.model.name: part.evidence for part in parts if part.evidence}
    document = Document(
        "Model monitoring pack",
        period.title,
        f"{counted(len(names), 'model')}, as known at the {period.noun}'s end. By Coverwatch {version('coverwatch')}.",
        _conclusions(grid, incidents, actions, period),
        [*across, *evidence.values()],
        CAVEAT,
        grid=grid,
        sheets=[grid.table(), *(table for section in across for table in section.tables), *_joined(evidence)],
    )
    return Pack(document, names, _why_unfinished([part.row.model for part in parts], period))


def models_in(scope: QueryContext, period: ReviewPeriod, chosen: list[str]) -> list[tuple[QueryContext, Model]]:
    """Return the chosen models, or else all that had figures by the period's end, each with its context."""
    found = []
    for own, model in map(scope.of, chosen or model_names(scope.connection)):
        months = months_of(own, model)
        if months and months[0].index <= period.last:
            found.append((own, model))
        elif chosen:
            begin = f"they begin in {months[0].name}" if months else "no period has closed yet"
            raise NotFound(f"{model.name} has no figures for {period.name}: {begin}")
    if not any((model.computed_to or 0) > model.settings.months.start(period.first) for _, model in found):
        latest = f": the latest is {ReviewPeriod.latest([m for _, m in found], period.months).name}" if found else ""
        raise NotFound(f"there are no figures for {period.name}{latest or ': choose a later one'}")
    return found


def _part(scope: QueryContext, model: Model, period: ReviewPeriod) -> _Part:
    if is_being_restated(model):
        return _Part(GridRow(model, {}, None, _RESTATED))
    reach = f"Its figures reach only {show(to_datetime(model.computed_to or 0), 'date', model.settings.timezone)}."
    if (model.computed_to or 0) <= model.settings.months.start(period.first):
        return _Part(GridRow(model, {}, None, reach))
    with subject_of(scope, model, period) as subject:
        incidents = incident_rows(subject)
        remark = reach if subject.is_provisional else "" if subject.plan else "It has no plan."
        still_open = [row for row in incidents if not row["resolved_at"]]
        row = GridRow(model, subject.plan.cells(period.months), still_open, remark)
        return _Part(row, _evidence(subject, row), incidents, plan.adjustments_in_force(subject))


def _evidence(subject: Subject, row: GridRow) -> Section:
    settings, book, figures = subject.settings, subject.book, subject.key_figures
    tables = _plan_tables(subject.plan)
    sentences = [figures.about_applicants()]
    charts = [trends.volume(book), book.psi(settings.variables[0])]
    if settings.has_pd:
        sentences += [figures.about_defaults(), figures.about_ranking()]
        charts = [trends.defaults(book), trends.gini(book), *charts]
        tables += [supervisory_tests(subject), book.grades()]
    else:
        charts.append(book.coverage())
    tables += [overrides_table(book)] if settings.override else []
    tables += _migration_tables(subject, book)
    for chart in charts:
        chart.caption = ""
    return Section(
        subject.model.name + (f" ({row.about})" if row.about else ""),
        " ".join(sentences),
        [chart for chart in charts if not chart.is_empty],
        tables,
        figures=figures.that_apply(),
        zone=settings.timezone,
        starts_page=True,
    )


def _plan_tables(figures: PlanFigures) -> list[DisplayTable]:
    return [table for table in (figures.table(), figures.segments_table()) if table.rows]


def _migration_tables(subject: Subject, book: SegmentCharts) -> list[DisplayTable]:
    if not subject.settings.is_repeated:
        return []
    months = subject.settings.months
    table = MigrationFigures(subject.scope, subject.model, months.start(months.index(book.until) - 1)).stability()
    return [table] if table.rows else []


def _of_table(table: DisplayTable) -> Section:
    return Section(table.title, tables=[table])


def _incident_tables(incidents: list[Record], notes: list[Record], period: ReviewPeriod) -> list[DisplayTable]:
    def table(title: str, rows: list[Record], note: str, empty: str, most: int) -> DisplayTable:
        shown = columns(
            *(("verdict", f"At {period.noun}'s end", "verdict"), ("model", "Model"), ("id", "No.", "count")),
            *(("what", title.removesuffix("s"), "long"), ("how", "What was done, and how it ended", "long")),
        )
        return DisplayTable(title, shown, [row | _in_short(row) for row in rows], note, empty, most)

    incidents = sorted(incidents, key=lambda row: (bool(row["resolved_at"]), row["severity"] != "critical"))
    return [
        table("Incidents", incidents, "", f"No incident needed a person in this {period.noun}.", len(incidents)),
        *[table("Notes", notes, "Changes that are real, but need nobody.", "", 8)] * bool(notes),
    ]


def _in_short(incident: Record) -> Record:
    size = f" It concerns {size_of(incident)}." if size_of(incident) else ""
    ending = f": {RESOLUTIONS[incident['resolution']]}" if incident["resolved_at"] else ""
    return {"what": f"{title_of(incident)}. Opened {incident['opened']}.{size}", "how": incident["done"] + ending}


def _joined(evidence: dict[str, Section]) -> list[DisplayTable]:
    """Return one sheet for each kind of the models' tables, with the model and the table's note in every row."""
    sheets: dict[str, DisplayTable] = {}
    for name, section in evidence.items():
        for table in section.tables:
            shown = [Column("model", "Model"), *table.columns, Column("note", "Note", "unwrapped")]
            rows = [row | {"model": name, "note": table.note} for row in table.rows]
            earlier = sheets[table.title].rows if table.title in sheets else []
            sheets[table.title] = replace(table, columns=shown, rows=[*earlier, *rows], note="")
    return list(sheets.values())


def _conclusions(
    grid: StatusGrid, incidents: list[Record], actions: list[Record], period: ReviewPeriod
) -> list[Conclusion]:
    found = [_on_plans(grid)]
    still = [row for row in incidents if not row["resolved_at"]]
    text = f"{counted(len(still), 'incident')} open in {listed([row['model'] for row in still])}" if still else ""
    text += f", {sum(not row['handling'] for row in still)} with no action recorded." if still else "None is open."
    text += f" {len(incidents) - len(still)} ended in the {period.noun}." * (len(incidents) > len(still))
    severities = {row["severity"] for row in still}
    found.append(
        Conclusion("Incidents", "critical" if "critical" in severities else "warning" if still else "good", text)
    )

    states = Counter(row["state"] for row in actions)
    text = f"{states['open'] + states['overdue']} open, {states['overdue']} of them overdue. {states['closed']} closed."
    found.append(
        Conclusion("Actions", "warning" if states["overdue"] else "good", text if actions else "None is open.")
    )
    if why := _why_unfinished([row.model for row in grid.rows], period):
        found.insert(0, Conclusion("Provisional", "warning", f"{why[:1].upper()}{why[1:]}."))
    return found


def _on_plans(grid: StatusGrid) -> Conclusion:
    """Name each model once, under its worst status."""
    kinds = {
        ("Red", False): "Red in {}.",
        ("Red", True): "Red, though it could be noise, in {}.",
        ("Amber", False): "Amber in {}.",
        ("Green", False): "Green in {}.",
    }
    worst: dict[tuple[str, bool], list[str]] = {kind: [] for kind in kinds}
    for row in grid.rows:
        own = {(cell.word, cell.word == "Red" and cell.could_be_noise) for cell in row.cells.values()}
        if kind := next((kind for kind in kinds if kind in own), None):
            worst[kind].append(row.model.name)
    text = " ".join(kinds[kind].format(listed(names)) for kind, names in worst.items() if names)
    tone = next((_TONES[word] for (word, _), names in worst.items() if names), "neutral")
    return Conclusion("Plans", tone, text or "No measure has a status. Each model needs a plan, and enough loans.")


def _why_unfinished(models: list[Model], period: ReviewPeriod) -> str:
    if restated := [model.name for model in models if is_being_restated(model)]:
        return f"the figures of {listed(restated)} are being recomputed"
    is_over = any((model.computed_to or 0) >= model.settings.months.end(period.last) for model in models)
    return "" if is_over else f"the {period.noun} is not over"


def _legend(period: ReviewPeriod) -> str:
    return (
        f"Each cell has the whole book's status and value at the {period.noun}'s end, and whether that is better or "
        f"worse than a {period.noun} before. The line shows the last year, and the dashes the amber limit. "
        f"{plan.ON_NOISE} Gini, defaults and coverage are of matured loans, so an incident can be the first sign of "
        "trouble."
    )
