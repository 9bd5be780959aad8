-- One row per segment and month of scoring: what became of the applicants, and the default rate by two methods.
CREATE OR REPLACE VIEW monitoring.loan_lives AS
SELECT
    m.name AS model,  -- The model's name.
    e.segment,  -- The segment.
    e.month_start,  -- The month in which the cohorts begin.
    e.applicants,  -- Applicants scored.
    e.withdrawn,  -- Those who withdrew.
    e.approved,  -- Those who were offered a loan.
    booking.booked,  -- Those who took it; null until the month's booking windows have ended.
    booking.booked::float8 / nullif(e.approved, 0) AS take_up,  -- Their share of the approved.
    c.n,  -- Matured loans with an outcome, in the cohorts that have enough labels.
    c.defaults,  -- Those that defaulted.
    c.repaid_early,  -- Those that closed without default within the horizon, and over a month before any ends_at.
    c.excluded,  -- Matured loans without an outcome, such as the sold. They are not among the n.
    c.repaid_early::float8 / nullif(c.n, 0) AS early_repayment_rate,  -- The share of the n that were repaid early.
    c.defaults::float8 / nullif(c.n, 0) AS default_rate,  -- As supervisors count it: a loan that is repaid early is good.
    CASE WHEN c.n > 0 THEN coalesce(k.rate, c.defaults::float8 / c.n) END
        AS kaplan_meier_rate  -- The default rate by Kaplan-Meier: a loan that closes or is sold is at risk only until then.
FROM coverwatch.models m
CROSS JOIN LATERAL (
    SELECT segment, date_trunc('month', period_start, m.zone) AS month_start, min(at) AS first_at, max(at) AS last_at,
        sum(applicants) AS applicants, sum(withdrawn) AS withdrawn, sum(accepted) AS accepted,
        sum(accepted + not_booked) AS approved
    FROM coverwatch.estimates WHERE model_id = m.id GROUP BY 1, 2
) e
CROSS JOIN LATERAL (
    SELECT CASE
        WHEN m.booking_window IS NULL THEN e.accepted
        /* A window's end is counted when its period closes, which is within a month. */
        WHEN (SELECT max(at) FROM coverwatch.estimates WHERE model_id = m.id) >= e.last_at + m.booking_window
            OR m.computed_to >= e.last_at + m.booking_window + interval '744 hours'
            THEN e.accepted - coalesce(sum(loans), 0)
    END AS booked
    FROM coverwatch.unbooked
    WHERE (model_id, segment, month_start) = (m.id, e.segment, e.month_start)
        AND at BETWEEN e.first_at AND e.last_at + m.booking_window + interval '32 days'
) booking
CROSS JOIN LATERAL (
    SELECT sum(n) AS n, sum(defaults) AS defaults, sum(repaid_early) AS repaid_early, sum(excluded) AS excluded,
        sum(watched) AS watched, array_agg(at) AS judged_at
    FROM (
        /* A cohort whose loans are all excluded has endings, and no row of coverage. */
        SELECT at, sum(n)::integer AS n, sum(defaults)::integer AS defaults, sum(repaid_early)::integer AS repaid_early,
            sum(excluded)::integer AS excluded, sum(watched)::integer AS watched
        FROM (
            SELECT model_id, segment, at, cohort_start, status, n, defaults, 0 AS repaid_early, 0 AS excluded, n AS watched
            FROM coverwatch.coverage
            UNION ALL
            SELECT model_id, segment, at, cohort_start, '', 0, 0, repaid_early, excluded, cardinality(exclusion_ages)
            FROM coverwatch.endings
        ) parts
        WHERE (model_id, segment) = (m.id, e.segment) AND date_trunc('month', cohort_start, m.zone) = e.month_start
            AND at BETWEEN e.first_at + m.wait - m.wait_varies_by AND e.last_at + m.wait + m.wait_varies_by
        GROUP BY at HAVING NOT bool_or(status = 'incomplete')
    ) cohorts
) c
CROSS JOIN LATERAL (
    /* A loan that closes at the age of a default was still at risk of it. */
    SELECT CASE WHEN bool_or(defaults = at_risk) THEN 1 ELSE 1 - exp(sum(ln(nullif(1 - defaults / at_risk, 0)))) END AS rate
    FROM (
        SELECT sum(is_default)::float8 AS defaults, c.watched + count(*) - sum(count(*)) OVER (ORDER BY age) AS at_risk
        FROM coverwatch.endings, LATERAL (
            SELECT unnest(default_ages), 1 UNION ALL SELECT unnest(closing_ages || exclusion_ages), 0
        ) exits (age, is_default)
        WHERE (model_id, segment) = (m.id, e.segment) AND at = ANY (c.judged_at) GROUP BY age
    ) ages
) k
WHERE m.has_pd;
