"""The remedy for a broken field: the applicants whose scores it may have spoilt."""

import shlex

from coverwatch.remedies.result import Remedy
from coverwatch.rendering.formats import counted
from coverwatch_monitor.alerting.episodes import Episode
from coverwatch_monitor.data.impact import Condition
from coverwatch_monitor.data.loans import TEXT_FLOOR
from coverwatch_monitor.data.segments import conditions_of
from coverwatch_monitor.wording.groups import condition_as_sql, quoted
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext


def propose_rescoring(
    scope: QueryContext, model: Model, incident: Record, episodes: list[Episode], *, with_ids: bool
) -> Remedy:
    """List the applicants who had a broken value. Where no rule tells those from the rest, list all of that time."""
    start, end = incident["onset_at"] or incident["opened_at"], incident["resolved_at"]
    where = [f"model = {quoted(model.name)}", f"scored_at >= '{start.isoformat(' ')}'"]
    where += [f"scored_at < '{end.isoformat(' ')}'"] if end else []
    for name, word in conditions_of(incident["segment"], model.settings.families).items():
        where.append(condition_as_sql(Condition(name, equals=None if word == "(missing)" else word), is_pd=False))
    tests = [_test(one, model.settings.variables[0]) for one in episodes]
    if is_exact := bool(tests) and all(tests):
        where.append(f"({' OR '.join(sorted({*tests}))})")
    rows = "loans WHERE " + " AND ".join(where).replace("%", "%%")
    counts = scope.row(f"SELECT count(*) AS scored, count(*) FILTER (WHERE accepted) AS accepted FROM {rows}")
    which = "who had the broken value" if is_exact else "of that time, as no rule tells the broken values from the rest"
    summary = (
        f"Mend the field, and score again the {counted(counts['scored'], 'applicant')} {which}. "
        f"{counts['accepted']:,} of them were accepted. Recalibrating would only hide the fault."
    )
    ids = scope.rows(f"SELECT id FROM {rows} ORDER BY scored_at, id") if with_ids else []
    return Remedy(
        incident=incident["id"],
        model=model.name,
        segment=incident["segment"],
        action="rescore",
        summary=summary,
        command=shlex.join(["coverwatch", "remedy", "--incident", str(incident["id"]), "--format", "csv"]),
        rescore=[row["id"] for row in ids],
    )


def _test(episode: Episode, score: str) -> str:
    """Return the SQL that holds for an alert's broken values, or an empty text if there is none."""
    _, _, variable, aspect = episode.key
    if episode.reports[-1].impact.kind == "missing":
        return condition_as_sql(Condition(variable, is_numeric=True), is_pd=False)
    if not aspect.startswith("value ") or not abs(value := float(aspect.removeprefix("value "))) < TEXT_FLOOR:
        return ""
    # A number may have been stored with 32 bits.
    slack = abs(value) * 1e-6 + 1e-12
    return f"({condition_as_sql(Condition(variable, value - slack, value + slack), is_pd=variable == score)})"
