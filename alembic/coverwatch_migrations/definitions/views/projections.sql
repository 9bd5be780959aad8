-- One row per segment, open month of scoring and look. There is a look each month, and one each week while an alert on defaults is open.
CREATE OR REPLACE VIEW monitoring.projections AS
SELECT
    m.name AS model,  -- The model's name.
    p.segment,  -- The segment.
    p.month_start,  -- The month in which the loans were scored.
    p.period_start,  -- The last period whose reports are counted.
    p.n,  -- The month's accepted loans.
    p.defaults,  -- Their defaults so far.
    p.predicted,  -- Their mean PD.
    p.projected,  -- The default rate that they are heading for.
    p.low,  -- The low end of its 90% interval.
    p.high,  -- The high end.
    CASE WHEN month.ends_at <= m.judged_until AND month.ends_at <= p.at THEN (
        SELECT sum(c.defaults)::float8 / nullif(sum(c.n), 0) FROM coverwatch.coverage c
        WHERE (c.model_id, c.segment) = (p.model_id, p.segment) AND c.status <> 'incomplete'
            AND c.at BETWEEN p.month_start + m.wait - interval '8 days' AND month.ends_at + m.wait + interval '16 days'
            AND c.cohort_start >= p.month_start AND c.cohort_start < month.ends_at
    ) END AS default_rate  -- The rate that the month ended with, once it has matured. Null if the look came within the month.
FROM coverwatch.models m
JOIN coverwatch.projections p ON p.model_id = m.id
CROSS JOIN LATERAL (SELECT coverwatch.later(p.month_start, 1, '0', m.zone) AS ends_at) month;
