"""One segment's figures over time.

The context gives `segment`; `until`, after which nothing is known; `has_outcomes`; and the range to show, from
`since` to `before`.
"""

from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext
from coverwatch_storage.queries.issued_sets import SET_FIGURES

# More points than a chart has pixels would only cost time.
_LATEST = "ORDER BY at DESC LIMIT 1500"
KNOWN = "model_id = %(model_id)s AND at <= %(until)s"
_OWN = f"{KNOWN} AND segment = %(segment)s"
# For figures on outcomes. A feed of defaults that has never sent one says nothing, although its loans count as good.
JUDGED = f"{KNOWN} AND %(has_outcomes)s"
_OWN_JUDGED = f"{JUDGED} AND segment = %(segment)s"
_IN_VIEW = "(model, segment) = (%(model)s, %(segment)s)"
_BUCKET = "date_trunc(%(bucket)s, {}, %(zone)s)"
IN_RANGE = "{0} >= %(since)s AND {0} < %(before)s"
_PERIODS, _COHORTS = IN_RANGE.format("period_start"), IN_RANGE.format("cohort_start")
RANKING = """
    2 * nullif(auc, 'NaN') - 1 AS gini, nullif(ks, 'NaN') AS ks,
    2 * nullif(auc_low, 'NaN') - 1 AS gini_low, 2 * nullif(auc_high, 'NaN') - 1 AS gini_high,
    2 * nullif(reference_auc, 'NaN') - 1 AS reference_gini
"""
DECISIONS = "sum(accepted + not_booked) AS approved, sum(applicants - withdrawn) AS decided"
# A period's AUC rests on its pairs of loans, so one with a single loan has no weight.
ESTIMATED_AUC = """
    sum((accepted - 1) * auc) FILTER (WHERE auc <> 'NaN') / nullif(sum(accepted - 1) FILTER (WHERE auc <> 'NaN'), 0)
        AS estimated_auc
"""


def exists(scope: QueryContext) -> bool:
    return bool(
        scope.rows("SELECT FROM coverwatch.segments WHERE (model_id, segment) = (%(model_id)s, %(segment)s) LIMIT 1")
    )


def levels(scope: QueryContext) -> list[Record]:
    """Return alpha_t and its band for each cohort."""
    query = f"""
        SELECT cohort_start AS time, at, alpha_t, band_low, band_high FROM coverwatch.coverage
        WHERE {_OWN_JUDGED} AND {_COHORTS} AND band_low <> 'NaN' {_LATEST}
    """
    return scope.rows(query)[::-1]


_OF_SETS_SCORED = """,
    sum(accepted * nullif(default_rate, 'NaN')) / nullif(sum(accepted), 0) AS estimated,
    sum(applicants * nullif(review_share, 'NaN'))
        / sum(applicants) FILTER (WHERE review_share <> 'NaN') AS applicants_in_review
"""
_OF_SETS_JUDGED = f""",
    sum(n) AS labelled,
    nullif(sum(n * nullif(set_size, 'NaN')) / sum(n) FILTER (WHERE status <> 'incomplete'), 'Infinity') AS size,
    sum(n * nullif(reference_coverage, 'NaN')) / sum(n) FILTER (WHERE status = 'judged') AS frozen, {SET_FIGURES}
"""
_NOT_OWED = f"""LEFT JOIN (
    SELECT time, sum(loans) AS not_owed FROM (
        SELECT month_start AS time, loans FROM coverwatch.unbooked WHERE {_OWN}
        UNION ALL SELECT {_BUCKET.format("cohort_start")}, excluded FROM coverwatch.endings WHERE {_OWN}
    ) exits WHERE %(bucket)s = 'month' GROUP BY 1
) without_outcome USING (time)"""


def outcomes(scope: QueryContext, bucket: str, *, in_full: bool = True) -> list[Record]:
    """Return predicted and realised outcomes by `bucket`, the month or week of scoring.

    Unless `in_full`, it gives only what the key figures' trends need.
    """
    query = f"""
        SELECT *, expected.pd_sum / nullif(expected.accepted, 0) AS predicted FROM (
            SELECT {_BUCKET.format("period_start")} AS time, sum(applicants) AS applicants, sum(accepted) AS accepted,
                {DECISIONS}, max(period_start) FILTER (WHERE accepted > 0) AS last_cohort,
                sum(accepted * nullif(coalesce(mean_pd, default_rate), 'NaN')) AS pd_sum, {ESTIMATED_AUC}
                {_OF_SETS_SCORED * in_full}
            FROM coverwatch.estimates WHERE {_OWN} AND {_PERIODS} GROUP BY 1
        ) expected LEFT JOIN (
            SELECT {_BUCKET.format("cohort_start")} AS time, sum(accepted) AS matured,
                sum(n) FILTER (WHERE status <> 'incomplete') AS n,
                sum(defaults) FILTER (WHERE status <> 'incomplete') AS defaults,
                sum(n * nullif(issued_coverage, 'NaN')) / sum(n) FILTER (WHERE status <> 'incomplete') AS issued
                {_OF_SETS_JUDGED * in_full}
            FROM coverwatch.coverage WHERE {_OWN_JUDGED} AND {_COHORTS} GROUP BY 1
        ) realised USING (time) {_NOT_OWED * in_full} ORDER BY time
    """
    return scope.rows(query, bucket=bucket)


def stability(scope: QueryContext) -> list[Record]:
    """Return a row for each period, with each variable's PSI and limit. NaN stands for null."""
    query = (
        f"SELECT period_start AS time, at, n, variables, psi, psi_limit FROM coverwatch.stability WHERE {_OWN} "
        f"AND {_PERIODS} {_LATEST}"
    )
    return scope.rows(query)[::-1]


def stability_by(scope: QueryContext, bucket: str) -> list[Record]:
    """Return the row of `stability` with which each bucket ended."""
    query = f"""
        SELECT time, variables, psi, psi_limit FROM coverwatch.stability JOIN (
            SELECT {_BUCKET.format("period_start")} AS time, max(at) AS at FROM coverwatch.stability
            WHERE {_OWN} AND {_PERIODS} GROUP BY 1
        ) ends USING (at) WHERE {_OWN} ORDER BY time
    """
    return scope.rows(query, bucket=bucket)


def shifted_segments(scope: QueryContext, most: int) -> list[Record]:
    """Return the segments that had a PSI alert in the range, those with most loans first, each with its `variables`."""
    query = """
        SELECT segment, array_agg(DISTINCT variable) AS variables FROM coverwatch.alerts
        WHERE (model_id, signal) = (%(model_id)s, 'psi') AND segment <> 'all' AND fired_at <= %(until)s
            AND fired_at < %(before)s AND (resolved_at > %(since)s) IS NOT false
        GROUP BY segment ORDER BY max(loans) DESC, segment LIMIT %(most)s
    """
    return scope.rows(query, most=most)


def backtests(scope: QueryContext) -> list[Record]:
    """Return Gini and KS for each matured month, and for the year up to it."""
    return scope.rows(f"""
        SELECT month_start AS time, span, n, defaults, {RANKING}
        FROM coverwatch.backtests WHERE {_OWN_JUDGED} AND {IN_RANGE.format("month_start")} AND n > 0 ORDER BY at
    """)


def projections(scope: QueryContext) -> list[Record]:
    """Return each open month's projection at the latest look, unless that is over two months old."""
    return scope.rows(f"""
        SELECT month_start AS time, n, defaults, predicted, projected, low, high FROM coverwatch.projections
        WHERE {_OWN_JUDGED} AND at = (SELECT max(at) FROM coverwatch.projections WHERE {_OWN})
            AND at > %(until)s::timestamptz - interval '62 days' AND 'NaN' NOT IN (projected, low, high)
        ORDER BY month_start
    """)


def rebaselines(scope: QueryContext) -> list[Record]:
    return scope.rows("""
        SELECT valid_from, population_only FROM coverwatch.model_references
        WHERE model_id = %(model_id)s AND valid_from < %(until)s
    """)


def reference_ages(scope: QueryContext, oldest: int) -> list[Record]:
    """Count the references' first 5,000 dated defaults by the calendar months from their score to their report."""
    query = """
        SELECT (12 * extract(year FROM gap) + extract(month FROM gap))::int AS age,
            round(sum(share))::bigint AS defaults
        FROM (
            SELECT age(
                date_trunc('month', coalesce(observed_at, defaulted_at) AT TIME ZONE %(zone)s),
                date_trunc('month', scored_at AT TIME ZONE %(zone)s)
            ) AS gap, coalesce(weight, 1) / avg(coalesce(weight, 1)) OVER (PARTITION BY reference_id) AS share
            FROM coverwatch.reference_rows WHERE is_default AND accepted AND weight IS DISTINCT FROM 0
                AND scored_at <= coalesce(observed_at, defaulted_at) AND reference_id IN (
                    SELECT id FROM coverwatch.model_references
                    WHERE model_id = %(model_id)s AND (valid_from < %(until)s) IS NOT false AND learn_until IS NULL
                )
            ORDER BY reference_id, row_number LIMIT 5000
        ) dated WHERE gap <= make_interval(months => %(oldest)s) GROUP BY 1
    """
    return scope.rows(query, oldest=oldest)


def bins(scope: QueryContext, variable: str) -> Record:
    """Return a variable's latest bins, with the reference's counts."""
    query = f"SELECT labels, edges, reference_counts FROM coverwatch.bins WHERE {_OWN} AND variable = %(variable)s"
    return scope.row(f"{query} ORDER BY at DESC, valid_from DESC LIMIT 1", variable=variable)


def vintages(scope: QueryContext) -> list[Record]:
    query = f"""
        SELECT month_start, date_trunc('month', period_start, %(zone)s) AS reported, sum(defaults) AS defaults
        FROM coverwatch.vintages WHERE {_OWN} GROUP BY 1, 2
    """
    return scope.rows(query)


def cusum(scope: QueryContext, signal: str) -> list[Record]:
    """Return the evidence of a rise at each look of `calibration` or `early_defaults`, oldest first."""
    # The view would unpack every segment's entry of every look.
    early = f"""
        SELECT at AS time, rise[place] FROM coverwatch.early_cusums, array_position(segments, %(segment)s) place
        WHERE {KNOWN} AND place IS NOT NULL
    """
    matured = f"SELECT at AS time, rise FROM coverwatch.calibration_cusums WHERE {_OWN}"
    return scope.rows(f"{matured if signal == 'calibration' else early} AND {IN_RANGE.format('at')} {_LATEST}")[::-1]


def readings(scope: QueryContext, signal: str, variable: str) -> list[Record]:
    """Return a signal's readings of the segment, oldest first. NaN stands for null."""
    query = f"""
        SELECT period_start AS time, at, value[place], low[place], high[place]
        FROM coverwatch.signal_readings, array_position(segments, %(segment)s) place
        WHERE (model_id, signal, variable) = (%(model_id)s, %(signal)s, %(variable)s) AND at <= %(until)s
            AND {_PERIODS} AND place IS NOT NULL {_LATEST}
    """
    return scope.rows(query, signal=signal, variable=variable)[::-1]


def fairness(scope: QueryContext, measure: str) -> list[Record]:
    query = f"""
        SELECT period_start AS time, rate, compared_rate, compared_with FROM fairness
        WHERE (model, protected_group, measure) = (%(model)s, %(segment)s, %(measure)s) AND {_PERIODS}
        ORDER BY 1 DESC LIMIT 1500
    """
    return scope.rows(query, measure=measure)[::-1]


def last_backtest_month(scope: QueryContext) -> Record:
    return scope.row(
        f"SELECT month_start FROM coverwatch.backtests WHERE {_OWN_JUDGED} AND span = 'year' AND n > 0 "
        "ORDER BY at DESC LIMIT 1"
    )


def of_year(scope: QueryContext, view: str, month: Record) -> list[Record]:
    """Return the rows of `backtests`, `grade_backtests` or `reliability` for the twelve months up to `month`."""
    order = {"backtests": "n", "grade_backtests": "mean_pd, grade", "reliability": "decile"}[view]
    query = f"SELECT * FROM {view} WHERE {_IN_VIEW} AND span = 'year' AND month_start = %(month)s ORDER BY {order}"
    return scope.rows(query, month=month["month_start"]) if month else []
