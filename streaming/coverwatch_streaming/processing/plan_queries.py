"""Running a plan's own queries, for the months that have no answer yet."""

import logging
import math
import re
from decimal import Decimal
from itertools import islice

from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.settings.plan import Limit
from coverwatch_monitor.times import SECOND, parse_duration, to_datetime
from coverwatch_storage.db.connection import Connection, Database
from coverwatch_storage.models.records import Model
from coverwatch_storage.plans.answers import Answer, forget_unfinished, store_answer, stored_answers
from coverwatch_storage.plans.judging import months_to_judge
from coverwatch_storage.queries.adhoc import read_only

log = logging.getLogger(__name__)

# Bounds how long a new plan's queries can keep a long history's alerts waiting.
_MOST_MONTHS = 15
# Texts in quotes, comments and casts are passed over.
_PARAMETER = re.compile(r"""'[^']*'|"[^"]*"|--[^\n]*|::\w+|:(model|month_start|month_end)\b""")


def ask_queries(database: Database, connection: Connection, model: Model) -> None:
    """Store the answers that the next judging of the plan needs. A query that fails is not tried on earlier months."""
    if not (plans := months_to_judge(connection, model, model.alerts_settled_to)):
        return
    forget_unfinished(connection, model)
    known, months, failed = stored_answers(connection, model), model.settings.months, dict[str, Answer]()
    for month in sorted(plans, reverse=True)[:_MOST_MONTHS]:
        for name, limit in plans[month].limits.items():
            if limit.query is None or (key := (months.end(month), limit.query)) in known:
                continue
            known[key] = failed.get(limit.query) or ask(database, limit, model.name, months.start(month), key[0])
            store_answer(connection, model, *key, known[key])
            if known[key].problem and limit.query not in failed:
                failed[limit.query] = known[key]
                log.error("%s: plans.%s.%s is unknown: %s", model.name, plans[month].name, name, known[key].problem)


def ask(database: Database, limit: Limit, model: str, start: int, end: int) -> Answer:
    """Run a limit's query for one month, read only and within its time limit."""
    escaped = (limit.query or "").replace("%", "%%")
    query = _PARAMETER.sub(lambda found: f"%({found[1]})s" if found[1] else found[0], escaped)
    parameters = {"model": model, "month_start": to_datetime(start), "month_end": to_datetime(end)}
    try:
        with read_only(database, query, parameters, seconds=parse_duration(limit.time_limit) / SECOND) as result:
            rows = list(islice(result.rows, 2))
    except UsageError as error:
        return Answer(problem=str(error))
    value = rows[0][0] if rows and rows[0] else None
    if len(rows) > 1 or len(result.columns) != 1 or not isinstance(value, int | float | Decimal | None):
        return Answer(problem="the query must give one number: make it return a single row with a single column")
    return Answer(float(value) if value is not None and math.isfinite(value) else None)
